//! B64A, building, parsing, framing and signing.

use hppr::packet::{Framer, Hash, Head, Kind, NullPacket, Packet, Signer, Tai, b64a};
use hppr::sign::{Claim, SecretKey, verify_packet};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::arbitrary as a;

const KINDS: &[Kind] = &[Kind::Blob, Kind::Plex, Kind::Seal];

/// Few distinct bytes, so that pairs share long starts.
fn close_bytes() -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![Just(0), Just(255), any::<u8>()], 0..8)
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn b64a_round_trips(bytes in vec(any::<u8>(), 0..100)) {
        prop_assert_eq!(b64a::decode(&b64a::encode(&bytes)), Some(bytes));
    }

    #[test]
    fn b64a_text_sorts_as_its_bytes_do(left in close_bytes(), right in close_bytes()) {
        prop_assert_eq!(b64a::encode(&left).cmp(&b64a::encode(&right)), left.cmp(&right));
    }

    #[test]
    fn b64a_has_one_text_for_any_bytes(text in "[0-9A-Za-z_~=+]{0,9}") {
        prop_assert!(b64a::decode(&text).is_none_or(|bytes| b64a::encode(&bytes) == text));
    }

    #[test]
    fn hashes_round_trip_and_sort_as_text(left in a::hash(KINDS), right in a::hash(KINDS)) {
        prop_assert_eq!(left.to_string().parse::<Hash>()?, left);
        prop_assert_eq!(left.to_string().cmp(&right.to_string()), left.cmp(&right));
    }

    #[test]
    fn times_round_trip_and_sort_as_text(left in a::tai(), right in a::tai()) {
        prop_assert_eq!(left.to_string().parse::<Tai>()?, left);
        prop_assert_eq!(left.to_string().cmp(&right.to_string()), left.cmp(&right));
    }

    #[test]
    fn a_built_packet_parses_to_its_parts(
        key in a::key(), at in a::coordinate(), tai in a::tai(),
        mut headers in a::headers(), data in a::data(),
    ) {
        let builder = a::builder(at.clone(), tai, &headers);
        let built = key.seal_new(&builder, &data)?;
        let seal = Packet::parse(built.bytes().to_vec())?;
        prop_assert_eq!(&seal, &built);
        verify_packet(&seal)?;
        let version = seal.head().version().unwrap();
        prop_assert_eq!((version.coordinate, version.tai), (at, tai));
        prop_assert_eq!(version.signer, Some(key.verifier()));
        headers.sort_by(|left, right| left.0.cmp(&right.0));
        let parsed = seal.head().headers().iter().map(|(name, value)| (name.into(), value.into()));
        prop_assert_eq!(parsed.collect::<Vec<(String, String)>>(), headers);
        prop_assert_eq!(seal.data(), &data);
        prop_assert_eq!(seal.head().blob, Hash::of_blob(&data));
        prop_assert_eq!(seal.inner(), Some(builder.build(&data)?));
    }

    #[test]
    fn a_hash_covers_every_byte_after_its_markline(packet in a::packet()) {
        let rest = packet.bytes().splitn(2, |&byte| byte == b'\n').nth(1).unwrap();
        prop_assert_eq!(blake3::hash(rest), packet.hash().digest);
    }

    #[test]
    fn any_mutation_is_refused(packet in a::packet(), mutations in vec(a::mutation(), 20)) {
        for mutation in mutations {
            let bytes = mutation.apply(packet.bytes());
            prop_assert!(NullPacket::parse(&bytes).is_err());
            prop_assert!(Packet::parse(bytes).is_err(), "{mutation:?}");
        }
    }

    #[test]
    fn a_mutated_seal_with_a_fresh_outer_hash_is_refused(
        seal in a::seal(), mutations in vec(a::mutation(), 10),
    ) {
        let body = seal.bytes().splitn(2, |&byte| byte == b'\n').nth(1).unwrap();
        for mutation in mutations {
            let body = mutation.apply(body);
            let hash = Hash { kind: Kind::Seal, digest: blake3::hash(&body).into() };
            let parsed = Packet::parse([format!("🖧: {hash}\n").as_bytes(), &body].concat());
            prop_assert!(!parsed.is_ok_and(|seal| verify_packet(&seal).is_ok()), "{mutation:?}");
        }
    }

    #[test]
    fn null_packets_round_trip(headers in a::headers(), data in a::data()) {
        let headers: Vec<_> = headers.iter().map(|(name, value)| (&**name, &**value)).collect();
        let bytes = NullPacket::encode(&headers, &data)?;
        let null = NullPacket::parse(&bytes)?;
        prop_assert_eq!(null.headers.iter().collect::<Vec<_>>(), headers);
        prop_assert_eq!(null.data, data);
        prop_assert!(Head::parse(&bytes).is_err());
    }

    #[test]
    fn the_framer_finds_each_packet_however_the_stream_is_cut(
        packets in vec(a::packet(), 1..4), piece_len in prop_oneof![Just(1), 2..600usize],
    ) {
        let mut expected: Vec<_> = packets.iter().map(|packet| packet.bytes().to_vec()).collect();
        expected.insert(1, NullPacket::encode(&[("A", "b")], packets[0].bytes())?);
        let (mut framer, mut frame) = (Framer::default(), None);
        let (mut pending, mut found) = (Vec::new(), Vec::<Vec<u8>>::new());
        for piece in expected.concat().chunks(piece_len) {
            pending.extend_from_slice(piece);
            loop {
                if frame.is_none() {
                    frame = framer.advance(&pending)?;
                }
                match frame.take_if(|frame| frame.total_len() <= pending.len()) {
                    Some(frame) => found.push(pending.drain(..frame.total_len()).collect()),
                    None => break,
                }
            }
        }
        prop_assert_eq!(found, expected);
    }

    #[test]
    fn the_framer_judges_bad_bytes_the_same_however_they_are_cut(
        packet in a::packet(), mutation in a::mutation(),
    ) {
        let bytes = mutation.apply(packet.bytes());
        let mut framer = Framer::default();
        let stepwise = (0..=bytes.len()).find_map(|len| framer.advance(&bytes[..len]).transpose());
        prop_assert_eq!(stepwise, Framer::default().advance(&bytes).transpose());
    }

    #[test]
    fn a_signature_holds_until_any_bit_changes(
        key in a::key(), digest: [u8; 32], bit in 0..128 * 8usize,
    ) {
        prop_assert_eq!(key.reveal().parse::<SecretKey>()?.verifier(), key.verifier());
        let (mut verifier, mut digest, mut signature) = (key.verifier(), digest, key.sign(&digest));
        let claim = Claim { signer: Signer::Hsb3(verifier), digest, signature };
        prop_assert!(claim.is_signature_valid());
        let mut bytes = verifier.0.iter_mut().chain(&mut digest).chain(&mut signature.0);
        *bytes.nth(bit / 8).unwrap() ^= 1 << (bit % 8);
        let claim = Claim { signer: Signer::Hsb3(verifier), digest, signature };
        prop_assert!(!claim.is_signature_valid());
    }
}
