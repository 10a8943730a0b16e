//! The commands that write. Each that stores gives the stored hashes, outermost first.

use zeroize::Zeroizing;

use super::{Client, Error, PacketHead};
use crate::packet::{
    Coordinate, Hash, Kind, MARK, Packet, PacketError, PlexBuilder, Tai, Version, checked_text,
};
use crate::sign::SecretKey;
use crate::wire::session::wrong_hashes;
use crate::wire::{Command, IfTip};

impl Client {
    /// Stores a finished packet.
    pub fn store(&mut self, packet: &Packet) -> Result<Vec<Hash>, Error> {
        self.call(Command::Store, packet.bytes())?.confirm(layers(packet))
    }

    /// Stores a Plex or Seal only if its key's tip is as `if_tip` says, and otherwise fails with an
    /// error that [is a conflict](Error::is_conflict). Of writers that race from one tip, one wins.
    ///
    /// The packet must be dated after the tip, as [`Self::next_version`] does. If the answer is
    /// lost, call it again with the same packet: one that is stored already succeeds.
    ///
    /// A server without [`IfTip::EXTENSION`] is sent nothing, and gives [`Error::Unsupported`].
    pub fn store_if(&mut self, packet: &Packet, if_tip: IfTip) -> Result<Vec<Hash>, Error> {
        self.call_if(Command::Store, packet.bytes(), Some(if_tip))?.confirm(layers(packet))
    }

    /// Pipelines [`Self::store`], as [`Self::call_many`] does.
    pub fn store_many(
        &mut self,
        packets: impl IntoIterator<Item = Packet>,
    ) -> impl Iterator<Item = Result<Vec<Hash>, Error>> {
        let request = |packet: Packet| (layers(&packet), Command::Store, packet.bytes().clone());
        self.pipelined(packets.into_iter().map(request)).map(|(sent, reply)| reply?.confirm(sent))
    }

    /// Stores a Plex or Seal whose inner packet the repository has. See [`Packet::thin`].
    pub fn store_thin(&mut self, thin: &[u8]) -> Result<Vec<Hash>, Error> {
        self.send_thin(thin, None)
    }

    /// [`Self::store_thin`], on the condition of [`Self::store_if`].
    pub fn store_thin_if(&mut self, thin: &[u8], if_tip: IfTip) -> Result<Vec<Hash>, Error> {
        self.send_thin(thin, Some(if_tip))
    }

    fn send_thin(&mut self, thin: &[u8], if_tip: Option<IfTip>) -> Result<Vec<Hash>, Error> {
        let text = checked_text(thin).map_err(Error::Input)?;
        let marked = |line: &str| line.strip_prefix(MARK)?.parse::<Hash>().ok();
        let sent: Vec<_> = text.lines().filter_map(marked).collect();
        if sent.len() != 2 || text.lines().last().and_then(marked).is_none() {
            return Err(Error::Input(PacketError::Truncated));
        }
        let stored = self.call_if(Command::Store, thin, if_tip)?.hashes()?;
        if stored.starts_with(&sent) && is_chain(&stored, sent[0].kind) {
            Ok(stored)
        } else {
            Err(wrong_hashes(&stored))
        }
    }

    /// Has the server build and store a packet. `headers` may hold `Group`, `API`, `Key`, `TAI`,
    /// `Seal-By` and extra headers. Each returned hash that they determine is checked.
    pub fn add(&mut self, headers: &[(&str, &str)], data: &[u8]) -> Result<Vec<Hash>, Error> {
        self.send_add(headers, data, None)
    }

    /// [`Self::add`], on the condition of [`Self::store_if`]. Without a `TAI` header the server
    /// dates the version after the tip.
    ///
    /// If the answer is lost, a second call builds another version, and conflicts with the first if
    /// that was stored. Read the tip to find out, or use [`Self::store_if`] or [`Self::connect_any`].
    pub fn add_if(
        &mut self,
        headers: &[(&str, &str)],
        data: &[u8],
        if_tip: IfTip,
    ) -> Result<Vec<Hash>, Error> {
        self.send_add(headers, data, Some(if_tip))
    }

    fn send_add(
        &mut self,
        headers: &[(&str, &str)],
        data: &[u8],
        if_tip: Option<IfTip>,
    ) -> Result<Vec<Hash>, Error> {
        // `Seal-By` may hold a secret.
        let mut lines = Zeroizing::new(String::new());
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
        if let Some(coordinate) = undated_coordinate(headers).filter(|_| !self.vias.is_empty()) {
            let tai = tai_after(self.readable_tip(&coordinate)?.as_ref());
            lines.extend(["TAI: ", &tai.to_string(), "\n"]);
        }
        let argument = [lines.as_bytes(), b"\n", data].concat();
        let stored = self.call_if(Command::Add, &argument, if_tip)?.hashes()?;
        if fits_add(&stored, headers, data) { Ok(stored) } else { Err(wrong_hashes(&stored)) }
    }

    /// Hides a key behind a deletion mark, sealed by `key` if one is given. Its versions stay.
    pub fn delete(
        &mut self,
        coordinate: &Coordinate,
        key: Option<&SecretKey>,
    ) -> Result<Vec<Hash>, Error> {
        let address = coordinate.clone().into();
        let tip = self.headers(&address)?;
        if tip.head().is_deletion_mark() && is_signed_as_asked(&tip, key) {
            return Err(Error::Deleted(coordinate.clone()));
        }
        let mark = deletion_mark(coordinate, Some(&tip), key)?;
        let stored = self.store(&mark)?;
        if is_tip(&self.headers(&address)?, mark.hash()) {
            Ok(stored)
        } else {
            Err(Error::NotTip(coordinate.clone()))
        }
    }

    /// [`Self::delete`], on the condition of [`Self::store_if`]. With [`IfTip::None`] it marks a
    /// key that has no version.
    pub fn delete_if(
        &mut self,
        coordinate: &Coordinate,
        key: Option<&SecretKey>,
        if_tip: IfTip,
    ) -> Result<Vec<Hash>, Error> {
        self.check_condition(if_tip)?;
        let tip = match self.headers(&coordinate.clone().into()) {
            Err(error) if error.is_absent() => None,
            tip => Some(tip?),
        };
        if let Some(tip) = &tip
            && if_tip.holds_for(Some(&tip.head()))
            && tip.head().is_deletion_mark()
            && is_signed_as_asked(tip, key)
        {
            return Err(Error::Deleted(coordinate.clone()));
        }
        // The server has made the mark the tip, so a version that follows it is no failure.
        self.store_if(&deletion_mark(coordinate, tip.as_ref(), key)?, if_tip)
    }

    /// Fails early for a write that takes several requests. It connects if it has to.
    pub(super) fn check_condition(&mut self, if_tip: IfTip) -> Result<(), Error> {
        self.driver_for(Command::Store)?.session.peer.check_condition(if_tip)
    }

    /// Stores a Seal on the authority of its signer, who must be a member of the group that it
    /// names. The client's own identity counts for nothing.
    pub fn ingest(&mut self, seal: &Packet) -> Result<Vec<Hash>, Error> {
        self.call(Command::Ingest, seal.bytes())?.confirm(layers(seal))
    }

    /// Pipelines [`Self::ingest`], as [`Self::call_many`] does.
    pub fn ingest_many(
        &mut self,
        seals: impl IntoIterator<Item = Packet>,
    ) -> impl Iterator<Item = Result<Vec<Hash>, Error>> {
        let request = |seal: Packet| (layers(&seal), Command::Ingest, seal.bytes().clone());
        self.pipelined(seals.into_iter().map(request)).map(|(sent, reply)| reply?.confirm(sent))
    }

    /// Takes a Plex or Seal out of the index, which only ring0 may. It stays readable by hash.
    pub fn detach(&mut self, hash: Hash) -> Result<(), Error> {
        let repeat_count = self.repeat_count;
        let reply = match self.call(Command::Detach, hash.to_string().as_bytes()) {
            // The try whose answer was lost has done it.
            Err(error) if error.is_absent() && self.repeat_count != repeat_count => return Ok(()),
            reply => reply?,
        };
        match reply.data().trim_ascii_end() {
            b"OK" => Ok(()),
            _ => Err(Error::WrongAnswer("DETACH was not answered by OK".into())),
        }
    }

    /// Detaches every version of a key, and gives them. The oldest goes first, so that no older
    /// one ever becomes the tip. It stops at the first that the server refuses.
    pub fn detach_all_versions(&mut self, coordinate: &Coordinate) -> Result<Vec<Version>, Error> {
        let prefix = format!("{coordinate}/|/").parse().map_err(Error::Input)?;
        let mut versions = self.versions(&prefix)?;
        versions.retain(|version| version.coordinate == *coordinate);
        // A Plex would take its Seals along, out of their own order.
        versions.sort_by_key(|version| (version.tai, version.signer.is_none(), version.hash));
        for version in &versions {
            match self.detach(version.hash) {
                // A Plex goes with its last Seal.
                Err(error) if error.is_absent() => {}
                result => result?,
            }
        }
        Ok(versions)
    }

    /// Starts a version that is dated now, or just after the present tip if that is later.
    pub fn next_version(&mut self, coordinate: &Coordinate) -> Result<PlexBuilder, Error> {
        Ok(version_after(coordinate, self.readable_tip(coordinate)?.as_ref()))
    }

    fn readable_tip(&mut self, coordinate: &Coordinate) -> Result<Option<PacketHead>, Error> {
        match self.headers(&coordinate.clone().into()) {
            Ok(tip) => Ok(Some(tip)),
            Err(error) if error.affects_all_requests() || error.is_unverified() => Err(error),
            // There is no tip, or the caller may write without reading.
            Err(_) => Ok(None),
        }
    }
}

/// Where an ADD with these headers makes a version, if the server would have to date that.
fn undated_coordinate(headers: &[(&str, &str)]) -> Option<Coordinate> {
    let last = |name: &str| headers.iter().rfind(|header| header.0 == name).map(|header| header.1);
    let is_from_plex =
        last("🖧").and_then(|it| it.parse::<Hash>().ok()).is_some_and(|it| it.kind != Kind::Blob);
    let is_version = headers.iter().any(|header| !["Data-Length", "🖧"].contains(&header.0));
    let part = |name, default| last(name).unwrap_or(default);
    let at = Coordinate::new(part("Group", "u"), part("API", "index"), part("Key", "root"));
    at.ok().filter(|_| is_version && !is_from_plex && last("TAI").is_none())
}

pub(super) fn layers(packet: &Packet) -> Vec<Hash> {
    packet.head().hashes().collect()
}

/// A Plex, or a Seal if there is a key.
pub(super) fn build(
    plex: &PlexBuilder,
    data: &[u8],
    key: Option<&SecretKey>,
) -> Result<Packet, Error> {
    key.map_or_else(|| plex.build(data), |key| key.seal_new(plex, data)).map_err(Error::Input)
}

/// The tip's writer may have had a clock that is ahead of ours.
fn tai_after(tip: Option<&PacketHead>) -> Tai {
    let earliest = tip.and_then(|tip| tip.head().plex).map(|plex| plex.tai.next());
    Tai::now().max(earliest.unwrap_or_default())
}

pub(super) fn version_after(coordinate: &Coordinate, tip: Option<&PacketHead>) -> PlexBuilder {
    PlexBuilder::new(coordinate.clone()).tai(tai_after(tip))
}

pub(super) fn deletion_mark(
    coordinate: &Coordinate,
    tip: Option<&PacketHead>,
    key: Option<&SecretKey>,
) -> Result<Packet, Error> {
    build(&version_after(coordinate, tip).header("Deleted", 1), b"", key)
}

/// Without a key any version will do, so that an unsigned copy never replaces a signed one.
pub(super) fn is_signed_as_asked(tip: &PacketHead, key: Option<&SecretKey>) -> bool {
    let signer = tip.head().seal.and_then(|seal| seal.signer.verifier());
    key.is_none_or(|key| signer == Some(key.verifier()))
}

/// A Plex still counts as the tip when someone has sealed it.
pub(super) fn is_tip(tip: &PacketHead, stored: Hash) -> bool {
    tip.head().hashes().any(|hash| hash == stored)
}

/// Whether `hashes` are one for each layer, from `outermost` in.
fn is_chain(hashes: &[Hash], outermost: Kind) -> bool {
    let kinds = [Kind::Seal, Kind::Plex, Kind::Blob].into_iter().filter(|&kind| kind <= outermost);
    hashes.iter().map(|hash| hash.kind).eq(kinds)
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
        // A lone Blob reference may or may not count as a header.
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
            .filter(|header| !["Group", "API", "Key", "TAI"].contains(&header.0))
            .fold(PlexBuilder::new(at.ok()?), |plex, (name, value)| plex.header(*name, value));
        Some(plex.tai(tai).build(data).ok()?.hash())
    };
    has_layers && [blob, plex()].iter().flatten().all(|hash| stored.contains(hash))
}
