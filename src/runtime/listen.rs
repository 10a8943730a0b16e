//! Takes over what a server that has just been killed may still hold.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use socket2::{Domain, SockAddr, Socket, Type};

pub(crate) const BACKLOG: i32 = 4096;
/// A killed server keeps its sockets until the kernel has taken its rings down.
const RELEASE_TIME: Duration = Duration::from_secs(2);

/// Tries again for a moment while what `take` needs `is_held`, perhaps by a server that is ending.
/// The kernel gives no notice of that.
pub(crate) fn once_released<T, E>(
    is_held: impl Fn(&E) -> bool,
    mut take: impl FnMut() -> Result<T, E>,
) -> Result<T, E> {
    let deadline = Instant::now() + RELEASE_TIME;
    loop {
        match take() {
            Err(error) if is_held(&error) && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(20));
            }
            taken => return taken,
        }
    }
}

pub(crate) fn is_in_use(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::AddrInUse
}

/// Removes a Unix socket's file when it is dropped.
pub(crate) struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// A non-blocking Unix listener. Only this user can connect to a private one.
pub(crate) fn listen_at_path(path: &Path, is_private: bool) -> io::Result<(Socket, SocketFile)> {
    once_released(is_in_use, || try_listen_at_path(path, is_private))
}

fn try_listen_at_path(path: &Path, is_private: bool) -> io::Result<(Socket, SocketFile)> {
    // A path that is too long for a socket address is reached through its open folder.
    let (address, _folder) = match (SockAddr::unix(path), path.parent(), path.file_name()) {
        (Err(_), Some(parent), Some(name)) => {
            let folder = File::open(parent)?;
            (
                SockAddr::unix(
                    Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name),
                )?,
                Some(folder),
            )
        }
        (address, ..) => (address?, None),
    };
    let new_socket = || Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None);
    let is_socket = fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
    if is_socket
        && new_socket()?
            .connect(&address)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        // Left by a server that was killed.
        fs::remove_file(path)?;
    }
    let socket = new_socket()?;
    socket.bind(&address)?;
    let file = SocketFile(path.into());
    // Nobody can connect before `listen`.
    if is_private {
        fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
    }
    socket.listen(BACKLOG)?;
    Ok((socket, file))
}
