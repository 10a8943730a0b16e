//! What describes a packet's content, read from a head that has been parsed before.

use super::{Headers, MARK, MARKLINE_BYTES, Tai};

/// It checks nothing again, and so costs a fraction of a [`super::Head`].
pub(crate) struct Outline<'a> {
    /// The text of the outermost layer's hash.
    pub(crate) hash: &'a str,
    /// A Blob has neither.
    pub(crate) key_and_tai: Option<(&'a str, Tai)>,
    pub(crate) headers: Headers<'a>,
}

impl<'a> Outline<'a> {
    pub(crate) fn of(head: &'a [u8]) -> Option<Self> {
        let text = str::from_utf8(head).ok()?;
        let hash = text.get(MARK.len()..MARKLINE_BYTES - 1)?;
        let lines_before_key = match hash.as_bytes()[0] {
            b'S' => 6,
            b'P' => 3,
            _ => return Some(Self { hash, key_and_tai: None, headers: Headers::default() }),
        };
        let mut starts = memchr::memchr_iter(b'\n', head).map(|end| end + 1);
        let (key, tai, extra) = (starts.nth(lines_before_key - 1)?, starts.next()?, starts.next()?);
        // The Blob's markline, its length and a blank line end the head.
        let blob = starts.nth_back(3).unwrap_or(extra);
        let key = text.get(key + "Key: ".len()..tai - 1)?;
        let tai = text.get(tai + "TAI: ".len()..extra - 1)?.parse().ok()?;
        Some(Self { hash, key_and_tai: Some((key, tai)), headers: Headers(text.get(extra..blob)?) })
    }
}

#[test]
fn it_says_what_the_head_says() {
    use super::{Hash, Packet, PlexBuilder};
    let plain = PlexBuilder::new("//u/a//Key: é/b.txt".parse().unwrap());
    let one = plain.clone().header("A", "1");
    let two = one.clone().header("B", "TAI: 2");
    let mut packets = vec![Packet::blob(b"x").unwrap()];
    for plex in [plain, one, two] {
        packets.push(plex.build(b"\n\n").unwrap());
        let inner = plex.build(b"").unwrap();
        let (signer, signature) = (super::Verifier([1; 32]), super::Signature([2; 64]));
        let lines = format!("Seal-By: {signer}\nSeal-Sig: {signature}\n");
        let layer = [lines.as_bytes(), inner.bytes()].concat();
        let hash = Hash { kind: super::Kind::Seal, digest: blake3::hash(&layer).into() };
        packets
            .push(Packet::parse([format!("{MARK}{hash}\n").as_bytes(), &layer].concat()).unwrap());
    }
    for packet in &packets {
        let head = packet.head();
        let outline = Outline::of(&packet.bytes()[..head.frame.head_len]).unwrap();
        assert_eq!(outline.hash.parse::<Hash>().unwrap(), head.hash());
        assert_eq!(outline.key_and_tai, head.plex.map(|plex| (plex.key, plex.tai)));
        assert!(outline.headers.iter().eq(head.headers().iter()));
    }
}
