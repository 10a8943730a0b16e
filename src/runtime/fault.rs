//! Leaves a mark when the process dies of a bad memory access or an abort in a chosen scope.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{CString, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{Ordering::SeqCst, compiler_fence};
use std::{io, mem, ptr};

const SIGNALS: [c_int; 3] = [libc::SIGSEGV, libc::SIGBUS, libc::SIGABRT];

static MARK: OnceLock<CString> = OnceLock::new();
static EARLIER: [OnceLock<libc::sigaction>; 3] = [const { OnceLock::new() }; 3];

thread_local! {
    static IS_IN_SCOPE: Cell<bool> = const { Cell::new(false) };
}

/// While it lives, a fault of this thread leaves the mark.
pub(crate) struct FaultScope {
    was_in_scope: bool,
}

impl FaultScope {
    pub(crate) fn enter() -> Self {
        let was_in_scope = IS_IN_SCOPE.replace(true);
        compiler_fence(SeqCst);
        Self { was_in_scope }
    }
}

impl Drop for FaultScope {
    fn drop(&mut self) {
        compiler_fence(SeqCst);
        IS_IN_SCOPE.set(self.was_in_scope);
    }
}

/// Has a fatal fault within a [`FaultScope`] make the empty file `mark`. Only a process's first call counts.
pub(crate) fn mark_on_fault(mark: &Path) -> io::Result<()> {
    if MARK.set(CString::new(mark.as_os_str().as_bytes())?).is_err() {
        return Ok(());
    }
    for (signal, earlier) in SIGNALS.into_iter().zip(&EARLIER) {
        // SAFETY: zeros are a valid `sigaction`, and the handler has the form that SA_SIGINFO asks.
        let replaced = unsafe {
            let [mut action, mut replaced]: [libc::sigaction; 2] = mem::zeroed();
            action.sa_sigaction = on_fault as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESETHAND;
            if libc::sigaction(signal, &action, &mut replaced) != 0 {
                return Err(io::Error::last_os_error());
            }
            replaced
        };
        let _ = earlier.set(replaced);
    }
    Ok(())
}

extern "C" fn on_fault(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let earlier = SIGNALS.iter().position(|&known| known == signal).and_then(|n| EARLIER[n].get());
    // SAFETY: each call is async-signal-safe, the statics never change, and `info` is the kernel's.
    unsafe {
        // A signal from another process, such as a watchdog's, says nothing about this one's files.
        let is_own = (*info).si_code > 0 || (*info).si_pid() == libc::getpid();
        if let Some(mark) = MARK.get().filter(|_| is_own && IS_IN_SCOPE.get()) {
            libc::close(libc::open(mark.as_ptr(), libc::O_CREAT | libc::O_WRONLY, 0o600));
        }
        match earlier {
            // The access is made again, and the earlier handler can name a stack overflow.
            Some(earlier) if (*info).si_code > 0 => {
                libc::sigaction(signal, earlier, ptr::null_mut())
            }
            _ => libc::raise(signal),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs itself again as a child that aborts.
    #[test]
    fn only_an_abort_within_the_scope_leaves_the_mark() {
        if let Ok(mark) = std::env::var("HPPR_TEST_MARK") {
            let no_core = rustix::process::Rlimit { current: Some(0), maximum: Some(0) };
            rustix::process::setrlimit(rustix::process::Resource::Core, no_core).unwrap();
            mark_on_fault(mark.as_ref()).unwrap();
            drop(FaultScope::enter());
            let _scope = mark.ends_with("inside").then(FaultScope::enter);
            std::process::abort();
        }
        let folder = tempfile::tempdir().unwrap();
        for place in ["inside", "outside"] {
            let mut child = std::process::Command::new(std::env::current_exe().unwrap());
            child.arg("only_an_abort_within").env("HPPR_TEST_MARK", folder.path().join(place));
            assert_eq!(child.output().unwrap().status.code(), None);
            assert_eq!(folder.path().join(place).exists(), place == "inside");
        }
    }
}
