//! HSB3 signatures, keys, keys from passwords, and SSH keys for logins.

mod anonymous;
#[cfg(feature = "server")]
mod bench;
#[cfg(feature = "server")]
mod fast;
mod key;
mod password;
mod ssh;
mod verify;

#[cfg(feature = "server")]
#[doc(hidden)]
pub use bench::{bench_signatures, bench_signatures_for};
#[cfg(feature = "server")]
pub(crate) use fast::{BatchVerifier, Kernel, Signers, Table};
pub use key::{KeyError, SecretKey};
pub use password::Phc;
pub use ssh::{SshKey, ssh_public_key};
pub use verify::{BadSignature, Claim, verify_packet};

/// Bytes from the operating system's generator.
pub(crate) fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system provides random bytes");
    bytes
}
