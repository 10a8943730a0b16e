use zeroize::Zeroizing;

pub(super) type Secret = Zeroizing<[u8; 32]>;

pub(super) fn derive(label: &str, secret: &[u8]) -> Secret {
    blake3::derive_key(label, secret).into()
}
