use super::*;
use crate::packet::Hash;
use crate::sign::verify_packet;
use crate::wire::session::{Credential, Reply};
use crate::wire::{Command, Hello, IfTip};

#[test]
fn hello_must_name_the_required_key() {
    let (right, wrong) = (key("repo").verifier(), key("other").verifier());
    for named in [Some(right), Some(wrong), None] {
        let mut harness = Harness::new(Peer::new("tcp+localhost".parse().unwrap(), Some(right)));
        let answer = hello(&[("Seal-By", &named.map_or("0".into(), |key| key.to_string()))]);
        let (last, start) = answer.split_last().unwrap();
        assert!(harness.input_in_pieces(start, 1, |it| it.poll_hello().unwrap()).is_empty());
        harness.input([*last]);
        match harness.session.poll_hello() {
            Err(Error::WrongRepository { found, .. }) => assert_eq!(found, named),
            result => assert_eq!((result.unwrap(), named), (Some(()), Some(right))),
        }
        assert_eq!(harness.session.is_closed(), named != Some(right));
    }
}

#[test]
fn a_handshake_replaces_hello_and_only_its_signer_counts() {
    let verifier = key("repo").verifier();
    let bytes = hello(&[("Seal-By", &verifier.to_string())]);
    let hello = Hello::parse(&NullPacket::parse(&bytes).unwrap()).unwrap();
    let mut peer = Peer::new("quib+localhost".parse().unwrap(), Some(verifier));
    assert_fails(peer.handle_handshake(hello.clone(), None), "key is missing");
    peer.handle_handshake(hello, Some(verifier)).unwrap();
    let mut harness = Harness::new(peer);
    assert!(harness.session.poll_hello().unwrap().is_some());
    assert!(harness.sent().is_empty());
}

#[test]
fn a_login_needs_a_hello_of_its_flow() {
    let log_in = |via, hello: &[u8]| Harness::logged_in(via, hello, &Identity::Anyone).map(|_| ());
    assert_fails(log_in("tcp+localhost", &null("FATAL BUSY full")), "FATAL BUSY full");
    assert_fails(log_in("tcp+localhost", &null("")), "no Session-ID");
    assert_fails(log_in("tcp+localhost", seal("//u/a//k", b"").bytes()), "not answered by a Null");
}

#[test]
fn an_envelope_has_the_identity_the_session_and_the_given_time() {
    let credential = Credential::Key(key("member"));
    for (identity, name) in [
        (Identity::Anyone, "//repo/🖧GET//home/anyone/s1"),
        (Identity::Ring1 { name: "ann".into(), credential }, "//repo/🖧GET//home/ann/s1"),
        (Identity::Ring2 { group: "u".into(), key: key("member") }, "//u/🖧GET//home/s1"),
    ] {
        let mut harness = Harness::logged_in("tcp+localhost", &hello(&[]), &identity).unwrap();
        harness.session.send(Command::Get, b"//u/a//k", None, tai());
        let [request] = &harness.sent_packets()[..] else { panic!("not one request") };
        verify_packet(request).unwrap();
        let version = request.head().version().unwrap();
        assert_eq!((version.coordinate.as_str(), version.tai), (name, tai()));
        let is_member = version.signer == Some(key("member").verifier());
        assert_eq!(is_member, !matches!(identity, Identity::Anyone));
    }
}

#[test]
fn http_asks_hello_only_for_what_is_not_a_plain_read() {
    let mut peer = Peer::new("http+localhost".parse().unwrap(), None);
    peer.log_in(&Identity::Anyone).unwrap();
    let commands = [Command::Get, Command::List, Command::Store];
    assert_eq!(commands.map(|command| peer.needs_hello_for(command)), [false, true, false]);
    assert_fails(peer.encode(Command::Store, b"", None, tai()), "does not take STORE");
    assert_eq!(peer.encode(Command::Hello, b"", None, tai()).unwrap(), HELLO_REQUEST);

    let answer = hello(&[("Command-Flow", "message"), ("Message-Commands", "🖧GET 1")]);
    peer.handle_hello(Reply::check(answer.into()).unwrap()).unwrap();
    assert!(!peer.needs_hello_for(Command::List));
    assert_fails(peer.encode(Command::List, b"", None, tai()), "does not take LIST");
    let request = Packet::parse(peer.encode(Command::Get, b"", None, tai()).unwrap()).unwrap();
    assert_eq!(request.head().plex.unwrap().key, "message/anyone");
}

#[test]
fn a_condition_is_sent_only_to_an_endpoint_that_has_announced_the_extension() {
    let (tip, local) = (seal("//u/a//k", b"").head().hash(), ("Allow-Null-Command", "1"));
    for via in ["tcp+localhost", "local+/hppr.sock"] {
        let open = |token| {
            let hello = hello(&[local, ("Extension", token)]);
            Harness::logged_in(via, &hello, &Identity::Anyone).unwrap()
        };
        let blob = IfTip::Is(Hash::of_blob(b""));
        for (token, if_tip, fault) in [
            ("paging", IfTip::None, "takes no conditional writes"),
            (IfTip::EXTENSION, blob, "a Plex's or Seal's hash"),
        ] {
            let mut harness = open(token);
            harness.session.send(Command::Store, b"", Some(if_tip), tai());
            assert_fails(harness.session.poll().unwrap().1, fault);
            assert_eq!(harness.sent(), b"");
        }

        let mut harness = open(IfTip::EXTENSION);
        for if_tip in [Some(IfTip::None), None, Some(IfTip::Is(tip))] {
            harness.session.send(Command::Store, b"", if_tip, tai());
        }
        let sent = String::from_utf8(harness.sent()).unwrap();
        let conditions = sent.lines().filter_map(|line| line.strip_prefix("If-Tip: "));
        assert_eq!(Vec::from_iter(conditions), ["none", &tip.to_string()]);
    }
}
