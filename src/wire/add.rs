//! ADD's input: header lines, a blank line, and data.

use crate::packet::{
    Hash, Kind, MAX_DATA_BYTES, MAX_EXTRA_HEADERS, MAX_LINE_BYTES, PacketError, Tai, Verifier,
    checked_text, decimal, split_line,
};
use crate::sign::SecretKey;

/// Room for the extra headers, and for the others to be given more than once.
const MAX_HEAD_BYTES: usize = (MAX_EXTRA_HEADERS + 16) * (MAX_LINE_BYTES + 1);

pub(crate) enum SealBy {
    Repository,
    Key(SecretKey),
}

#[derive(Default)]
pub(crate) struct AddInput<'a> {
    pub(crate) group: Option<&'a str>,
    pub(crate) api: Option<&'a str>,
    pub(crate) key: Option<&'a str>,
    pub(crate) tai: Option<Tai>,
    pub(crate) headers: Vec<(&'a str, &'a str)>,
    pub(crate) seal_by: Option<SealBy>,
    pub(crate) reference: Option<Hash>,
    /// How many of `headers` came before it.
    pub(crate) before_reference: usize,
    pub(crate) data_length: Option<u64>,
    pub(crate) data: &'a [u8],
}

impl<'a> AddInput<'a> {
    pub(crate) fn parse(input: &'a [u8]) -> Result<Self, PacketError> {
        let add = Self::parse_start(input)?;
        if add.data.len() > MAX_DATA_BYTES {
            return Err(PacketError::TooLarge("the data is larger than 32 MiB".into()));
        }
        if add.reference.is_some_and(|hash| hash.kind == Kind::Blob) && !add.data.is_empty() {
            return Err(PacketError::malformed(
                "a Blob reference stands for the data, and cannot come with any",
            ));
        }
        Ok(add)
    }

    /// Reads the headers from input whose data may not all be there.
    pub(crate) fn parse_start(input: &'a [u8]) -> Result<Self, PacketError> {
        let (head, data) = Self::split(input).unwrap_or((input, &[]));
        if head.len() > MAX_HEAD_BYTES {
            return Err(PacketError::TooLarge("no blank line ends the headers".into()));
        }
        let mut add = Self { data, ..Self::default() };
        for line in checked_text(head)?.split_terminator('\n') {
            let (name, value) = split_line(line)?;
            add.take(name, value)?;
        }
        Ok(add)
    }

    /// The header lines and the data, if the blank line between them is there.
    pub(crate) fn split(input: &[u8]) -> Option<(&[u8], &[u8])> {
        if let Some(data) = input.strip_prefix(b"\n") {
            return Some((&[], data));
        }
        let end = memchr::memmem::find(&input[..input.len().min(MAX_HEAD_BYTES + 1)], b"\n\n")?;
        Some((&input[..end], &input[end + 2..]))
    }

    fn take(&mut self, name: &'a str, value: &'a str) -> Result<(), PacketError> {
        let repeated = match name {
            "Seal-By" => self.seal_by.replace(parse_seal_by(value)?).is_some(),
            "Data-Length" => {
                let length = decimal(value.as_bytes())
                    .ok_or_else(|| PacketError::not_a("a Data-Length", value))?;
                self.data_length.replace(length).is_some()
            }
            "🖧" => match value.parse()? {
                Hash { kind: Kind::Seal, .. } => {
                    return Err(PacketError::malformed("ADD cannot refer to a Seal"));
                }
                hash => {
                    self.before_reference = self.headers.len();
                    self.reference.replace(hash).is_some()
                }
            },
            "Seal-Sig" => {
                return Err(PacketError::malformed(
                    "ADD takes no Seal-Sig: send a finished Seal with STORE",
                ));
            }
            _ => {
                match name {
                    "Group" => self.group = Some(value),
                    "API" => self.api = Some(value),
                    "Key" => self.key = Some(value),
                    "TAI" => self.tai = Some(value.parse()?),
                    _ => self.headers.push((name, value)),
                }
                false
            }
        };
        if repeated {
            Err(PacketError::malformed(format!("'{name}' is given twice")))
        } else {
            Ok(())
        }
    }

    /// Whether any header of a Plex is given.
    pub(crate) fn has_plex_headers(&self) -> bool {
        self.group.or(self.api).or(self.key).is_some()
            || self.tai.is_some()
            || !self.headers.is_empty()
    }
}

/// Its errors never quote the value, which may hold a secret.
fn parse_seal_by(value: &str) -> Result<SealBy, PacketError> {
    if value == "ring0" {
        return Ok(SealBy::Repository);
    }
    let (verifier, key) = value
        .split_once(' ')
        .and_then(|(verifier, secret)| {
            Some((verifier.parse::<Verifier>().ok()?, secret.parse::<SecretKey>().ok()?))
        })
        .ok_or_else(|| {
            PacketError::malformed("Seal-By is neither 'ring0' nor '<verifier> <secret>'")
        })?;
    if key.verifier() != verifier {
        return Err(PacketError::malformed("the secret in Seal-By is not the verifier's"));
    }
    Ok(SealBy::Key(key))
}
