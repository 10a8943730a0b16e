//! Every case in `vectors.json`. Signing with fixed aux bytes is a unit test of `sign`.

use hppr::packet::{Packet, PlexBuilder, Signer, b64a, trailer};
use hppr::sign::{Claim, Phc, SecretKey, verify_packet};
use serde_json::Value;

fn file() -> Value {
    serde_json::from_str(include_str!("../vectors/vectors.json")).unwrap()
}

fn cases(name: &str) -> Vec<Value> {
    let cases = file()[name].as_array().unwrap().clone();
    assert!(!cases.is_empty());
    cases
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn hex(value: &Value) -> Vec<u8> {
    let digits = text(value);
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

fn packet(value: &Value) -> Packet {
    Packet::parse(text(value).to_owned()).unwrap()
}

fn claim(case: &Value) -> Claim {
    Claim {
        signer: Signer::Hsb3(text(&case["verifier"]).parse().unwrap()),
        digest: hex(&case["message_hex"]).try_into().unwrap(),
        signature: text(&case["signature"]).parse().unwrap(),
    }
}

#[test]
fn every_section_has_a_test() {
    let mut sections: Vec<_> = file().as_object().unwrap().keys().cloned().collect();
    sections.sort();
    assert_eq!(
        sections.join(" "),
        "b64a b64a_invalid keys_from_password keys_from_text packets packets_invalid signatures \
         signatures_invalid thin trailer"
    );
}

#[test]
fn b64a() {
    for case in cases("b64a") {
        assert_eq!(b64a::encode(&hex(&case["hex"])), text(&case["text"]));
        assert_eq!(b64a::decode(text(&case["text"])), Some(hex(&case["hex"])));
    }
    for case in cases("b64a_invalid") {
        assert_eq!(b64a::decode(text(&case)), None, "{case}");
    }
}

#[test]
fn keys_from_text() {
    for case in cases("keys_from_text") {
        let key = SecretKey::from_text(text(&case["text"])).unwrap();
        assert_eq!(*key.reveal(), text(&case["secret"]));
        assert_eq!(key.verifier().to_string(), text(&case["verifier"]));
    }
}

#[test]
fn keys_from_password() {
    for case in cases("keys_from_password") {
        let (password, name) = (text(&case["password"]), text(&case["ring1"]));
        let repo = text(&case["repo_verifier"]).parse().unwrap();
        let phc: Phc = text(&case["phc"]).parse().unwrap();
        assert_eq!(phc.to_string(), text(&case["phc"]));
        assert_eq!(*phc.token(password, name, repo).unwrap(), text(&case["token"]));
        let key = SecretKey::from_password(password, name, repo, &phc).unwrap();
        assert_eq!(key.verifier().to_string(), text(&case["verifier"]));
    }
}

#[test]
fn signatures() {
    for case in cases("signatures") {
        let key: SecretKey = text(&case["secret"]).parse().unwrap();
        assert_eq!(key.verifier().to_string(), text(&case["verifier"]));
        assert!(claim(&case).is_signature_valid(), "{case}");
    }
    for case in cases("signatures_invalid") {
        assert!(!claim(&case).is_signature_valid(), "{}", case["why"]);
    }
}

#[test]
fn valid_packets_parse_and_are_built_again_byte_for_byte() {
    for case in cases("packets") {
        let packet = packet(&case["text"]);
        verify_packet(&packet).unwrap();
        let head = packet.head();
        let hashes: Value = head.hashes().map(|hash| hash.to_string()).collect();
        assert_eq!(hashes, case["hashes"]);
        let rebuilt = match head.plex {
            None => Packet::blob(packet.data()),
            Some(plex) => {
                let start = PlexBuilder::new(plex.coordinate()).tai(plex.tai);
                let plex =
                    plex.headers.iter().fold(start, |plex, (name, value)| plex.header(name, value));
                plex.build(packet.data())
            }
        };
        let unsealed = if head.seal.is_some() { packet.inner().unwrap() } else { packet.clone() };
        assert_eq!(rebuilt.unwrap(), unsealed, "{}", case["what"]);
    }
}

#[test]
fn invalid_packets_are_refused() {
    for case in cases("packets_invalid") {
        let parsed = Packet::parse(text(&case["text"]).to_owned());
        assert!(!parsed.is_ok_and(|packet| verify_packet(&packet).is_ok()), "{}", case["why"]);
    }
}

#[test]
fn thin() {
    for case in cases("thin") {
        assert_eq!(packet(&case["full"]).thin(), Some(text(&case["thin"]).as_bytes()));
    }
}

#[test]
fn trailer() {
    for case in cases("trailer") {
        let (seal, stream) = (packet(&case["packet"]), text(&case["trailer"]).as_bytes());
        assert_eq!(trailer::encode(&seal).unwrap(), stream);
        assert_eq!(crate::read_segments([stream]).unwrap(), [seal.bytes().to_vec()]);
    }
}
