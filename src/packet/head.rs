//! A packet's head, parsed as slices of the bytes that hold it.

use super::coordinate::{check_group, check_path};
use super::header::{check_extra_name, checked_text, data_length, split_line, too_many_headers};
use super::{
    Coordinate, Frame, Hash, Headers, Kind, MARK, MAX_DATA_BYTES, MAX_EXTRA_HEADERS, PacketError,
    Signature, Signer, Tai, Version,
};

/// What a Seal claims.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct SealHead {
    /// The Seal's hash.
    pub hash: Hash,
    /// The `Seal-By` header.
    pub signer: Signer,
    /// The `Seal-Sig` header.
    pub signature: Signature,
}

/// What a Plex claims.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct PlexHead<'a> {
    /// The Plex's hash.
    pub hash: Hash,
    /// The `Group` header.
    pub group: &'a str,
    /// The `API` header.
    pub api: &'a str,
    /// The `Key` header.
    pub key: &'a str,
    /// The `TAI` header.
    pub tai: Tai,
    /// The extra headers.
    pub headers: Headers<'a>,
}

impl PlexHead<'_> {
    /// The name under which the Plex is indexed.
    pub fn coordinate(&self) -> Coordinate {
        Coordinate::from_checked(self.group, self.api, self.key)
    }

    fn version(&self, seal: Option<SealHead>) -> Version {
        Version {
            coordinate: self.coordinate(),
            signer: seal.and_then(|seal| seal.signer.verifier()),
            tai: self.tai,
            hash: seal.map_or(self.hash, |seal| seal.hash),
        }
    }
}

/// A well-formed head of a Blob, Plex or Seal. Its hashes are claims until they are checked.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Head<'a> {
    /// The Seal layer, if there is one.
    pub seal: Option<SealHead>,
    /// The Plex layer, if there is one.
    pub plex: Option<PlexHead<'a>>,
    /// The Blob's hash.
    pub blob: Hash,
    /// The lengths of the head and of the data.
    pub frame: Frame,
    plex_offset: usize,
    blob_offset: usize,
}

impl<'a> Head<'a> {
    /// Parses the head of the stored packet at the start of `bytes`. The data may be missing.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, PacketError> {
        let head = Self::parse_framed(bytes, Frame::of(bytes)?, MAX_DATA_BYTES)?;
        match head.seal.map(|seal| seal.signer) {
            Some(Signer::Ed25519(_)) => {
                Err(PacketError::malformed("an Ed25519 key cannot sign a stored Seal"))
            }
            _ => Ok(head),
        }
    }

    /// As [`Self::parse`], under the wider rules for a request.
    #[cfg(feature = "server")]
    pub(crate) fn parse_envelope(bytes: &'a [u8], frame: Frame) -> Result<Self, PacketError> {
        Self::parse_framed(bytes, frame, super::MAX_ENVELOPE_DATA_BYTES)
    }

    fn parse_framed(bytes: &'a [u8], frame: Frame, data_limit: usize) -> Result<Self, PacketError> {
        let mut lines = Lines::new(bytes.get(..frame.head_len).ok_or(PacketError::Truncated)?)?;
        let (seal, mut hash) = lines.seal()?;
        let plex_offset = lines.markline_offset;
        let mut plex = None;
        if hash.kind == Kind::Plex {
            let mut head = lines.required_headers(hash)?;
            (head.headers, hash) = lines.extra_headers()?;
            plex = Some(head);
        }
        data_length(lines.value("Data-Length")?.as_bytes(), data_limit)?;
        Ok(Self { seal, plex, blob: hash, frame, plex_offset, blob_offset: lines.markline_offset })
    }

    /// The hash of the outermost layer.
    pub fn hash(&self) -> Hash {
        self.hashes().next().unwrap_or(self.blob)
    }

    /// Each layer's hash, outermost first.
    pub fn hashes(&self) -> impl Iterator<Item = Hash> + use<> {
        [self.seal.map(|seal| seal.hash), self.plex.map(|plex| plex.hash), Some(self.blob)]
            .into_iter()
            .flatten()
    }

    /// The versioned coordinate of the outermost layer. A Blob has none.
    pub fn version(&self) -> Option<Version> {
        Some(self.plex?.version(self.seal))
    }

    /// The Plex's extra headers. A Blob has none.
    pub fn headers(&self) -> Headers<'a> {
        self.plex.map(|plex| plex.headers).unwrap_or_default()
    }

    /// Whether this version says that its key is gone.
    pub fn is_deletion_mark(&self) -> bool {
        self.frame.data_len == 0 && self.headers().all("Deleted").any(|value| value == "1")
    }

    /// Where the markline of a layer that this packet has starts.
    pub(crate) fn offset_of(&self, kind: Kind) -> usize {
        match kind {
            Kind::Seal => 0,
            Kind::Plex => self.plex_offset,
            Kind::Blob => self.blob_offset,
        }
    }
}

/// The first lines of a packet, which are enough to say who may store it.
#[cfg(feature = "server")]
pub(crate) struct Opening {
    pub(crate) seal: Option<SealHead>,
    /// The Plex's hash and the outermost versioned coordinate. A Blob has neither.
    pub(crate) name: Option<(Hash, Version)>,
}

#[cfg(feature = "server")]
impl Opening {
    /// Enough bytes for the longest opening.
    pub(crate) const MAX_BYTES: usize = 4096;

    /// The hash that the first markline claims.
    pub(crate) fn hash(bytes: &[u8]) -> Option<Hash> {
        Hash::from_text(bytes.get(MARK.len()..super::MARKLINE_BYTES - 1)?)
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, PacketError> {
        let line_count = match bytes.get(MARK.len()) {
            Some(b'S') => 8,
            Some(b'P') => 5,
            _ => 1,
        };
        let end =
            memchr::memchr_iter(b'\n', bytes).nth(line_count - 1).ok_or(PacketError::Truncated)?;
        let mut lines = Lines::new(&bytes[..=end])?;
        let (seal, hash) = lines.seal()?;
        let name = match hash.kind {
            Kind::Plex => Some((hash, lines.required_headers(hash)?.version(seal))),
            _ => None,
        };
        Ok(Self { seal, name })
    }
}

/// A Plex or Seal that is cut off after its first inner markline.
#[cfg(feature = "server")]
pub(crate) struct Thin<'a> {
    /// The bytes before the inner markline.
    pub(crate) outer: &'a [u8],
    pub(crate) inner: Hash,
}

#[cfg(feature = "server")]
impl<'a> Thin<'a> {
    /// `None` if `bytes` are not a well-formed thin packet.
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut lines = Lines::new(bytes).ok()?;
        let (seal, mut inner) = lines.seal().ok()?;
        if seal.is_none() {
            lines.required_headers(inner).ok().filter(|_| inner.kind == Kind::Plex)?;
            inner = lines.extra_headers().ok()?.1;
        }
        (lines.offset == bytes.len())
            .then(|| Self { outer: &bytes[..lines.markline_offset], inner })
    }
}

struct Lines<'a> {
    text: &'a str,
    offset: usize,
    markline_offset: usize,
}

impl<'a> Lines<'a> {
    fn new(bytes: &'a [u8]) -> Result<Self, PacketError> {
        Ok(Self { text: checked_text(bytes)?, offset: 0, markline_offset: 0 })
    }

    fn next(&mut self) -> Result<&'a str, PacketError> {
        let rest = &self.text[self.offset..];
        let end = memchr::memchr(b'\n', rest.as_bytes()).ok_or(PacketError::Truncated)?;
        self.offset += end + 1;
        Ok(&rest[..end])
    }

    fn value(&mut self, expected: &str) -> Result<&'a str, PacketError> {
        let line = self.next()?;
        match split_line(line)? {
            (name, value) if name == expected => Ok(value),
            _ => Err(PacketError::not_a(
                &format!("the '{expected}' header that must come next"),
                line,
            )),
        }
    }

    fn markline(&mut self, expected: Option<Kind>) -> Result<Hash, PacketError> {
        self.markline_offset = self.offset;
        let line = self.next()?;
        let hash = line.strip_prefix(MARK).and_then(|text| Hash::from_text(text.as_bytes()));
        hash.filter(|hash| expected.is_none_or(|kind| kind == hash.kind)).ok_or_else(|| {
            let what = expected.map_or("Blob, Plex or Seal".into(), |kind| kind.to_string());
            PacketError::not_a(&format!("the markline of a {what}"), line)
        })
    }

    /// The Seal, if there is one, and the hash of the Plex or Blob that comes next.
    fn seal(&mut self) -> Result<(Option<SealHead>, Hash), PacketError> {
        let hash = self.markline(None)?;
        if hash.kind != Kind::Seal {
            return Ok((None, hash));
        }
        let signer = self.value("Seal-By")?.parse()?;
        let signature = self.value("Seal-Sig")?.parse()?;
        Ok((Some(SealHead { hash, signer, signature }), self.markline(Some(Kind::Plex))?))
    }

    fn required_headers(&mut self, hash: Hash) -> Result<PlexHead<'a>, PacketError> {
        let group = self.value("Group")?;
        check_group(group)?;
        let api = self.value("API")?;
        check_path("API", api)?;
        let key = self.value("Key")?;
        check_path("Key", key)?;
        let tai = self.value("TAI")?.parse()?;
        Ok(PlexHead { hash, group, api, key, tai, headers: Headers::default() })
    }

    /// The extra headers, and the hash of the Blob that follows them.
    fn extra_headers(&mut self) -> Result<(Headers<'a>, Hash), PacketError> {
        let start = self.offset;
        let (mut count, mut previous) = (0, "");
        while !self.text[self.offset..].starts_with(MARK) {
            let (name, _) = split_line(self.next()?)?;
            check_extra_name(name)?;
            if name < previous {
                return Err(PacketError::malformed(format!(
                    "the extra headers are not sorted: '{name}' follows '{previous}'"
                )));
            }
            (count, previous) = (count + 1, name);
            if count > MAX_EXTRA_HEADERS {
                return Err(too_many_headers());
            }
        }
        Ok((Headers(&self.text[start..self.offset]), self.markline(Some(Kind::Blob))?))
    }
}
