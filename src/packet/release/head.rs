//! The headers that make a manifest a release.

use crate::packet::{Head, Manifest, PacketError, PlexBuilder, Tai, Version, decimal};

/// Where a prefix has its releases.
pub(crate) const RELEASE_KEY: &str = ".hppr-release";
const FORMAT: &str = "1";
const MAX_TABLE_BYTES: u64 = 1 << 30;

/// The release that this one took the place of, and when.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Previous {
    pub(crate) version: Version,
    pub(crate) replaced_at: Tai,
}

/// What a release says beside its links.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct ReleaseFacts {
    /// The table is the start of the manifest's content.
    pub(crate) table_len: u64,
    pub(crate) file_count: u64,
    /// Those of the files themselves, without their compressed forms.
    pub(crate) file_bytes: u64,
    pub(crate) message: Option<String>,
    pub(crate) previous: Option<Previous>,
    /// The hash of the release that a rollback has brought back.
    pub(crate) restores: Option<String>,
}

#[derive(Debug, Clone)]
pub(crate) struct Release {
    pub(crate) version: Version,
    pub(crate) manifest: Manifest,
    pub(crate) facts: ReleaseFacts,
}

impl Release {
    /// `None` for a packet that does not claim to be a release.
    pub(crate) fn from_head(head: &Head<'_>) -> Result<Option<Self>, PacketError> {
        let headers = head.headers();
        let (Some(version), Some(format)) = (head.version(), headers.get("Release-Format")) else {
            return Ok(None);
        };
        if format != FORMAT {
            return Err(PacketError::not_a("a Release-Format that this version knows", format));
        }
        let number = |name| {
            let number = headers.get(name).and_then(|text| decimal(text.as_bytes()));
            number.ok_or_else(|| PacketError::malformed(format!("a release lacks its {name}")))
        };
        let previous = |text: &str| {
            let (time, selector) = text.split_once(' ').unwrap_or((text, ""));
            let earlier: Version = format!("{}{selector}", version.coordinate).parse()?;
            match earlier.coordinate == version.coordinate {
                true => Ok(Previous { version: earlier, replaced_at: time.parse()? }),
                false => Err(PacketError::not_a("a Release-Previous", text)),
            }
        };
        let facts = ReleaseFacts {
            table_len: number("Release-Table-Length")?,
            file_count: number("Release-Files")?,
            file_bytes: number("Release-Bytes")?,
            message: headers.get("Release-Message").map(String::from),
            previous: headers.get("Release-Previous").map(previous).transpose()?,
            restores: headers.get("Release-Restores").map(String::from),
        };
        let manifest = Manifest::from_head(head)?.unwrap_or_default();
        if !(1..=manifest.total_len().min(MAX_TABLE_BYTES)).contains(&facts.table_len) {
            return Err(PacketError::malformed(
                "a release's table is empty, or longer than its content or than 1 GiB",
            ));
        }
        Ok(Some(Self { version, manifest, facts }))
    }
}

impl ReleaseFacts {
    pub(crate) fn apply(&self, plex: PlexBuilder) -> PlexBuilder {
        let previous = self.previous.as_ref();
        let previous = previous.map(|it| format!("{} {}", it.replaced_at, it.version.selector()));
        let headers = [
            ("Release-Format", Some(FORMAT.into())),
            ("Release-Table-Length", Some(self.table_len.to_string())),
            ("Release-Files", Some(self.file_count.to_string())),
            ("Release-Bytes", Some(self.file_bytes.to_string())),
            ("Release-Message", self.message.clone()),
            ("Release-Previous", previous),
            ("Release-Restores", self.restores.clone()),
        ];
        let present = headers.into_iter().filter_map(|(name, value)| Some((name, value?)));
        present.fold(plex, |plex, (name, value)| plex.header(name, value))
    }
}
