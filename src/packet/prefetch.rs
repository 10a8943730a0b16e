//! Has the processor begin to load memory that is needed soon, without waiting for it.
#![allow(unsafe_code)]

pub(crate) const CACHE_LINE_BYTES: usize = 64;

/// Loads the cache line in which `value` starts.
#[inline(always)]
pub(crate) fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, which is only a hint.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(std::ptr::from_ref(value).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}
