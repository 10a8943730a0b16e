//! Signing with the anonymous key, whose secret and nonces need no hiding.
#![allow(unsafe_code)]

use std::ptr::NonNull;

use secp256k1::ffi::{self, CPtr};
use secp256k1::{PublicKey, SecretKey, with_raw_global_context};

/// [`SecretKey::public_key`], which takes over twice as long since it renews its blinding each time.
pub(super) fn nonce_point(nonce: &SecretKey) -> PublicKey {
    // SAFETY: the context is this thread's and lives through the call. `nonce` is a valid scalar,
    // so the call cannot fail, and it fills all of `point` before that is read.
    let create = |context: NonNull<ffi::Context>| unsafe {
        let mut point = ffi::PublicKey::new();
        ffi::secp256k1_ec_pubkey_create(context.as_ptr(), &mut point, nonce.as_c_ptr());
        point
    };
    with_raw_global_context(create, None).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_point_is_the_public_key() {
        for byte in 1..=254 {
            let nonce = SecretKey::from_secret_bytes([byte; 32]).unwrap();
            assert_eq!(nonce_point(&nonce), nonce.public_key());
        }
    }
}
