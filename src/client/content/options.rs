use crate::packet::MAX_DATA_BYTES;
use crate::sign::SecretKey;
use crate::wire::IfTip;

/// How content is stored.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ContentOptions {
    /// The key that seals it.
    pub key: Option<SecretKey>,
    /// The size of a piece: at most 32 MiB, which is the default.
    pub piece_bytes: usize,
    /// The content's length, if it is known. The manifest then has a `Content-Hash-Full`, and
    /// content of another length is refused.
    pub length: Option<u64>,
    /// Whether content that fits in one piece gets a manifest too. Empty content never does.
    pub always_manifest: bool,
    /// Stores the version as [`Client::store_if`](crate::client::Client::store_if) does. Its pieces
    /// are stored first, and after a conflict they belong to no version.
    pub if_tip: Option<IfTip>,
}

impl Default for ContentOptions {
    fn default() -> Self {
        Self {
            key: None,
            piece_bytes: MAX_DATA_BYTES,
            length: None,
            always_manifest: false,
            if_tip: None,
        }
    }
}
