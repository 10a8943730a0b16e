//! ADD.

use zeroize::Zeroizing;

use super::call::call;
use super::versions::{is_chain, readable_tip, tai_after};
use crate::client::Error;
use crate::client::channel::Channel;
use crate::packet::{Coordinate, Hash, Kind, PlexBuilder};
use crate::wire::session::wrong_hashes;
use crate::wire::{Command, IfTip};

const REQUIRED_HEADERS: [&str; 4] = ["Group", "API", "Key", "TAI"];

pub(in crate::client) async fn add(
    channel: &mut impl Channel,
    headers: &[(&str, &str)],
    data: &[u8],
    if_tip: Option<IfTip>,
) -> Result<Vec<Hash>, Error> {
    let mut lines = lines_of(headers)?;
    if let Some(coordinate) = undated_coordinate(headers).filter(|_| channel.fails_over()) {
        let tai = tai_after(readable_tip(channel, &coordinate).await?.as_ref());
        lines.insert_str(0, &format!("TAI: {tai}\n"));
    }
    let argument = [lines.as_bytes(), b"\n", data].concat();
    let stored = call(channel, Command::Add, &argument, if_tip).await?.hashes()?;
    if fits_add(&stored, headers, data) { Ok(stored) } else { Err(wrong_hashes(&stored)) }
}

/// The required headers come first, since other servers refuse them after a reference.
fn lines_of(headers: &[(&str, &str)]) -> Result<Zeroizing<String>, Error> {
    // `Seal-By` may hold a secret.
    let (mut lines, mut headers) = (Zeroizing::new(String::new()), headers.to_vec());
    headers.sort_by_key(|header| !REQUIRED_HEADERS.contains(&header.0));
    for (name, value) in headers {
        let has_control = |text: &str| text.bytes().any(|byte| byte.is_ascii_control());
        if name.contains(':') || has_control(name) || has_control(value) {
            return Err(Error::input(format!(
                "the header '{}' holds a control character, or ':' in its name",
                name.escape_debug()
            )));
        }
        lines.extend([name, ": ", value, "\n"]);
    }
    Ok(lines)
}

/// Where an ADD with these headers makes a version, if the server would have to date that.
fn undated_coordinate(headers: &[(&str, &str)]) -> Option<Coordinate> {
    let last = |name: &str| headers.iter().rfind(|header| header.0 == name).map(|header| header.1);
    let is_from_plex =
        last("🖧").and_then(|it| it.parse::<Hash>().ok()).is_some_and(|it| it.kind != Kind::Blob);
    let is_version = headers.iter().any(|header| header.0 != "Data-Length");
    let part = |name, default| last(name).unwrap_or(default);
    let at = Coordinate::new(part("Group", "u"), part("API", "index"), part("Key", "root"));
    at.ok().filter(|_| is_version && !is_from_plex && last("TAI").is_none())
}

fn fits_add(stored: &[Hash], headers: &[(&str, &str)], data: &[u8]) -> bool {
    let last = |name: &str| headers.iter().rfind(|header| header.0 == name).map(|header| header.1);
    let reference = last("🖧").and_then(|text| text.parse::<Hash>().ok());
    let from_plex = reference.is_some_and(|hash| hash.kind == Kind::Plex);
    let plex_headers =
        || headers.iter().filter(|header| !["Data-Length", "🖧", "Seal-By"].contains(&header.0));
    let has_layers = if last("Seal-By").is_some() {
        is_chain(stored, Kind::Seal)
    } else if from_plex || plex_headers().next().is_some() {
        is_chain(stored, Kind::Plex)
    } else {
        // Our first release made a Blob of a lone Blob reference.
        is_chain(stored, Kind::Blob) || (reference.is_some() && is_chain(stored, Kind::Plex))
    };
    let blob = match reference {
        Some(hash) if !from_plex => Some(hash),
        Some(_) if data.is_empty() => None,
        _ => Some(Hash::of_blob(data)),
    };
    // The Plex is known only if the server had no time to choose and no packet to start from.
    let plex = || {
        let tai = last("TAI").filter(|_| reference.is_none())?.parse().ok()?;
        let part = |name, default| last(name).unwrap_or(default);
        let at = Coordinate::new(part("Group", "u"), part("API", "index"), part("Key", "root"));
        let plex = plex_headers()
            .filter(|header| !REQUIRED_HEADERS.contains(&header.0))
            .fold(PlexBuilder::new(at.ok()?), |plex, (name, value)| plex.header(*name, value));
        Some(plex.tai(tai).build(data).ok()?.hash())
    };
    has_layers && [blob, plex()].iter().flatten().all(|hash| stored.contains(hash))
}
