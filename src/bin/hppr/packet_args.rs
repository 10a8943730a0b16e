//! Arguments that several commands share.

use std::ffi::OsStr;

use clap::builder::TypedValueParser;
use clap::error::ErrorKind;
use hppr::packet::{Coordinate, MAX_DATA_BYTES, Packet, PlexBuilder, Verifier};
use hppr::sign::SecretKey;
use hppr::wire::IfTip;

use crate::failure::Failure;

#[derive(clap::Args)]
pub struct RequiredSigner {
    /// Take only what this key has sealed
    #[arg(long = "require-signer", value_name = "VERIFIER", value_parser = VerifierParser)]
    pub verifier: Option<Verifier>,
}

/// A secret is easily given here by mistake, and clap's own error would repeat it.
#[derive(Clone)]
struct VerifierParser;

impl TypedValueParser for VerifierParser {
    type Value = Verifier;

    fn parse_ref(
        &self,
        _: &clap::Command,
        _: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<Verifier, clap::Error> {
        let parsed = value.to_string_lossy().parse::<Verifier>();
        parsed.map_err(|error| clap::Error::raw(ErrorKind::ValueValidation, format!("{error}\n")))
    }
}

#[derive(clap::Args)]
pub struct ExtraHeaders {
    /// Add a header. 'TAI: …' sets the time
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    lines: Vec<String>,
}

impl ExtraHeaders {
    pub fn pairs(&self) -> Result<Vec<(&str, &str)>, Failure> {
        let pair = |(index, line): (usize, _)| {
            str::split_once(line, ':')
                .map(|(name, value)| (name, value.strip_prefix(' ').unwrap_or(value)))
                .filter(|(name, value)| !name.is_empty() && !value.is_empty())
                .ok_or_else(|| Failure::usage(format!("header {} is not 'Name: value'", index + 1)))
        };
        self.lines.iter().map(String::as_str).enumerate().map(pair).collect()
    }

    pub fn apply(&self, mut plex: PlexBuilder) -> Result<PlexBuilder, Failure> {
        for (name, value) in self.pairs()? {
            plex = match name {
                "TAI" => plex.tai(value.parse().map_err(Failure::usage)?),
                _ => plex.header(name, value),
            };
        }
        Ok(plex)
    }

    /// A Seal if there is a key, else a Plex, or a Blob if there is no coordinate either.
    pub fn build(
        &self,
        coordinate: Option<&Coordinate>,
        key: Option<&SecretKey>,
        read_data: impl FnOnce() -> Result<Vec<u8>, Failure>,
    ) -> Result<Packet, Failure> {
        let plex = coordinate.map(|at| self.apply(PlexBuilder::new(at.clone()))).transpose()?;
        Ok(match (plex, key) {
            (Some(plex), Some(key)) => key.seal_new(&plex, &read_data()?)?,
            (Some(plex), None) => plex.build(&read_data()?)?,
            (None, None) if self.lines.is_empty() => Packet::blob(&read_data()?)?,
            (None, _) => return Err(Failure::usage("headers and seals need a coordinate")),
        })
    }
}

#[derive(clap::Args)]
pub struct Condition {
    /// Write only if the key's tip is this Plex or Seal, or with 'none' if the key has no version
    #[arg(long, value_name = "HASH|none")]
    pub if_tip: Option<IfTip>,
}

#[derive(clap::Args)]
pub struct PieceSize {
    /// The size of a piece, in bytes or with K or M for KiB or MiB
    #[arg(long = "chunk-size", value_name = "SIZE", default_value = "32M", value_parser = size)]
    pub bytes: usize,
}

pub fn size(text: &str) -> Result<usize, &'static str> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = match unit {
        "" => Some(1),
        "k" | "K" | "KiB" => Some(1 << 10),
        "m" | "M" | "MiB" => Some(1 << 20),
        _ => None,
    };
    unit.and_then(|unit| digits.parse::<usize>().ok()?.checked_mul(unit))
        .filter(|bytes| (1..=MAX_DATA_BYTES).contains(bytes))
        .ok_or("not a size from 1 to 32M")
}
