//! The first stage: a batch's requests are parsed, and all their layers are hashed together.

use smallvec::SmallVec;

use super::packet::RequestPacket;
use super::shared_lanes::SharedLanes;
use crate::packet::{Frame, HashBatch, Head, PacketError};
use crate::wire::{Command, Flow, Refusal, RefusalKind};

/// A request's bytes, and its frame if the transport has had to find that.
pub(crate) type Arrived<'a> = (&'a [u8], Option<Frame>);
/// A request whose hashes are right.
pub(super) type Parsed<'a> = Result<RequestPacket<'a>, Refusal>;
/// Most batches of a connection have one request.
pub(super) type Batch<T> = SmallVec<[T; 1]>;

/// Each request has its own verdict.
///
/// A STORE's argument is hashed too, so a stranger can have a byte hashed at most six times. A
/// fault in it only leaves it unproven: the command finds that again, after the sender's rights.
pub(super) async fn check_hashes<'a>(
    requests: impl ExactSizeIterator<Item = Arrived<'a>>,
    flow: Flow,
    lanes: &SharedLanes,
) -> Batch<Parsed<'a>> {
    let (mut batch, mut places) =
        (Batch::with_capacity(requests.len()), Batch::with_capacity(requests.len()));
    let mut hashes = HashBatch::default();
    let takes_stores = Command::Store.is_accepted_on(flow);
    for (bytes, frame) in requests {
        let (mut own, mut argument) = (None, None);
        let mut parse = || -> Result<_, PacketError> {
            let frame = frame.map_or_else(|| Frame::of(bytes), Ok)?;
            frame.check_len(bytes.len())?;
            let packet = RequestPacket::parse_head(bytes, frame)?;
            own = packet.head.as_ref().map(|head| hashes.push(head, bytes)).transpose()?;
            if takes_stores && packet.command() == Some(Command::Store) {
                let head = Head::parse(packet.argument);
                argument = head.and_then(|head| hashes.push(&head, packet.argument)).ok();
            }
            Ok(packet)
        };
        batch.push(parse().map_err(Refusal::of_envelope));
        places.push((own, argument));
    }

    let verdicts = hashes.hash(async |layers| lanes.hash_all(layers).await).await;
    for (parsed, (own, argument)) in batch.iter_mut().zip(places) {
        let Ok(packet) = parsed else { continue };
        if let Some(Err(error)) = own.map(|place| verdicts.of(place)) {
            *parsed = Err(Refusal::of_envelope(error));
        } else if flow == Flow::Udp && !packet.names_a_command() {
            // No response names a command, so two servers cannot be made to answer each other.
            *parsed = Err(RefusalKind::Invalid.because("the datagram is no request"));
        } else {
            packet.argument_hashes = argument.and_then(|place| verdicts.of(place).ok());
        }
    }
    batch
}

#[cfg(test)]
mod tests {
    use futures_lite::future::block_on;

    use super::*;
    use crate::packet::{Hash, Kind, MARKLINE_BYTES, PlexBuilder, ProvenHashes};
    use crate::sign::SecretKey;
    use crate::wire::Envelope;

    const KINDS: [Kind; 3] = [Kind::Blob, Kind::Plex, Kind::Seal];

    /// A Seal in which the layer `wrong`, and no other, has a wrong hash.
    fn spoiled(seal: &[u8], wrong: Kind) -> Vec<u8> {
        let (head, mut bytes) = (Head::parse(seal).unwrap(), seal.to_vec());
        for kind in KINDS {
            let (markline, rest) = bytes[head.offset_of(kind)..].split_at_mut(MARKLINE_BYTES);
            let mut hash = Hash { kind, digest: blake3::hash(rest).into() };
            hash.digest[31] ^= u8::from(kind == wrong);
            markline.copy_from_slice(format!("🖧: {hash}\n").as_bytes());
        }
        bytes
    }

    /// For each request, whether its argument is proven, or else why it is refused.
    fn verdicts(requests: &[Vec<u8>], flow: Flow) -> Vec<Result<bool, String>> {
        let frames = requests.iter().map(|bytes| (&bytes[..], None));
        let verdict = |packet: Parsed<'_>| {
            let packet = packet.map_err(|refusal| refusal.to_string())?;
            let is_for_it =
                |proof: ProvenHashes| proof.is_for(&Head::parse(packet.argument).unwrap());
            Ok(packet.argument_hashes.is_some_and(is_for_it))
        };
        block_on(check_hashes(frames, flow, &SharedLanes::default()))
            .into_iter()
            .map(verdict)
            .collect()
    }

    #[test]
    fn a_wrong_hash_in_any_layer_at_any_place_fails_alone() {
        let (key, plex) = (SecretKey::generate(), PlexBuilder::new("//u/a//k".parse().unwrap()));
        let store =
            |argument: &[u8]| Envelope::Message.request(Command::Store, argument, &key).unwrap();
        let seals = [0, 1024, 70, 20_000, 3000, 1, 500, 1024, 64]
            .map(|len| key.seal_new(&plex, &vec![7; len]).unwrap());
        let requests = seals.each_ref().map(|seal| store(seal.bytes()));
        assert_eq!(verdicts(&requests, Flow::Session), vec![Ok(true); seals.len()]);
        assert_eq!(verdicts(&requests, Flow::Udp), vec![Ok(false); seals.len()]);
        for (place, kind) in (0..seals.len()).flat_map(|place| KINDS.map(|kind| (place, kind))) {
            let refusal = Refusal::of_envelope(PacketError::WrongHash(kind)).to_string();
            for (request, verdict) in [
                (spoiled(&requests[place], kind), Err(refusal)),
                (store(&spoiled(seals[place].bytes(), kind)), Ok(false)),
            ] {
                let (mut requests, mut expected) = (requests.clone(), vec![Ok(true); seals.len()]);
                (requests[place], expected[place]) = (request, verdict);
                assert_eq!(verdicts(&requests, Flow::Session), expected, "{kind} at {place}");
            }
        }
    }
}
