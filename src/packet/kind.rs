use std::fmt;

/// The three layers of a stored packet, innermost first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// Data.
    Blob,
    /// A Blob with a name, a time and headers.
    Plex,
    /// A signed Plex.
    Seal,
}

impl Kind {
    pub(crate) fn letter(self) -> u8 {
        b"BPS"[self as usize]
    }

    pub(crate) fn from_letter(letter: u8) -> Option<Self> {
        match letter {
            b'B' => Some(Self::Blob),
            b'P' => Some(Self::Plex),
            b'S' => Some(Self::Seal),
            _ => None,
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
