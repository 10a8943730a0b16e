//! Signatures stay checked on the fast paths: tables, batches and remembered requests.

use hppr::sign::SecretKey;
use hppr::wire::RefusalKind::{Forbidden, Invalid, Unauthorized};
use hppr::wire::{Command, Envelope};

use crate::support::{Identity, Server, account_part, key, list_of, message, plex, seal};
use crate::{set_policy, with_wrong_hash, with_wrong_signature};

#[test]
fn one_bad_signature_among_a_regular_signers_fails_alone() {
    let (server, packet) = (Server::start(), plex("//u/a//k", "x"));
    server.ring0().store(&packet);
    let mut sessions: Vec<_> = (0..12).map(|_| server.ring0()).collect();
    let (udp, regular) = (server.udp(), key("regular"));
    let ask = |address: &str| {
        Envelope::Message.request(Command::Get, address.as_bytes(), &regular).unwrap()
    };
    for round in 0..60 {
        let mut forger = server.ring0();
        let forged = with_wrong_signature(&forger.request(Command::Get, "//u/a//k"));
        let requests: Vec<_> =
            sessions.iter().map(|session| session.request(Command::Get, "//u/a//k")).collect();
        for (number, (session, request)) in sessions.iter_mut().zip(&requests).enumerate() {
            session.send(request);
            if number == round % requests.len() {
                forger.send(&forged);
            }
        }
        forger.receive().fatal(Invalid);
        sessions.iter_mut().for_each(|session| session.receive().is(&packet));

        // An answer to the forgery would be a NOT_FOUND, and would come first.
        udp.send(&with_wrong_signature(&ask("//u/a//none")));
        udp.exchange(&ask("//u/a//k")).is(&packet);
    }
}

#[test]
fn a_repeated_request_still_meets_the_present_tip_and_rules() {
    let server = Server::start();
    let (udp, request) = (server.udp(), message(Command::Get, "//u/a//k"));
    for data in ["first", "second"] {
        let packet = plex("//u/a//k", data);
        server.ring0().store(&packet);
        udp.exchange(&request).is(&packet);
        server.http().exchange(&request).is(&packet);
    }
    for forged in [with_wrong_signature(&request), with_wrong_hash(&request)] {
        (0..4).for_each(|_| drop(server.http().exchange(&forged).fatal(Invalid)));
    }
    set_policy(&server, "anyone", &["..l //u/"]);
    udp.exchange(&request).error(Forbidden);
}

#[test]
fn skipping_covers_message_reads_and_nothing_else() {
    let (server, packet) =
        (Server::start_with(&["--skip-anonymous-signatures"]), plex("//u/a//k", "x"));
    server.ring0().store(&packet);
    let unsigned = |command, argument: &[u8]| with_wrong_signature(&message(command, argument));
    server.udp().exchange(&unsigned(Command::Get, b"//u/a//k")).is(&packet);
    server.http().exchange(&unsigned(Command::Get, b"//x/a//k")).error(Forbidden);
    server.http().exchange(&with_wrong_hash(&message(Command::Get, "//u/a//k"))).fatal(Invalid);
    server.http().exchange(&unsigned(Command::Ingest, seal("//u/a//k", "").bytes())).fatal(Invalid);
    let mut session = server.anyone();
    assert!(session.hello().has_extension("skip-anonymous-signatures"));
    session
        .exchange(&with_wrong_signature(&session.request(Command::Get, "//u/a//k")))
        .fatal(Invalid);
    assert!(!Server::start().anyone().hello().has_extension("skip-anonymous-signatures"));
}

#[test]
fn a_bad_signature_among_those_of_new_signers_fails_alone() {
    let (mut server, packet) = (Server::launch().shards(1).start(), plex("//u/a//k", "x"));
    server.ring0().store(&packet);
    let udp = server.udp();
    let ask = |address: &str| {
        Envelope::Message.request(Command::Get, address.as_bytes(), &SecretKey::generate()).unwrap()
    };
    for bad_place in [0, 7, 19] {
        let mut requests: Vec<_> = (0..20).map(|_| ask("//u/a//k")).collect();
        requests[bad_place] = with_wrong_signature(&ask("//u/a//none"));
        // So that they are read as one batch.
        server.signal(rustix::process::Signal::STOP);
        requests.iter().for_each(|request| udp.send(request));
        server.signal(rustix::process::Signal::CONT);
        (0..19).for_each(|_| udp.receive().is(&packet));
        udp.exchange(&ask("//u/a//k")).is(&packet);
    }
}

#[test]
fn a_request_that_http_has_taken_is_still_refused_over_udp() {
    let (server, list) = (Server::launch().shards(1).start(), message(Command::List, "//u/"));
    server.ring0().store(&plex("//u/a//k", "x"));
    for _ in 0..2 {
        assert_eq!(server.http().exchange(&list).rows(), ["a/"]);
        server.udp().exchange(&list).error(Invalid);
    }
}

#[test]
fn the_anonymous_key_reads_as_anyone_and_is_a_member_of_nothing() {
    let (server, packet) = (Server::start(), plex("//u/a//k", "x"));
    let (mut ring0, anonymous) =
        (server.ring0(), SecretKey::from_text("hppr-🖧/anonymous").unwrap());
    assert_eq!(anonymous.verifier(), SecretKey::anonymous().verifier());
    assert!(ring0.hello().has_extension("anonymous-key"));
    ring0.store(&packet);
    server.login(&Identity::ring1("anyone", anonymous.clone())).get("//u/a//k").is(&packet);
    ring0.make_account("ann", &["rwl //lab/"]);
    let line = format!("Member: {} a-tag\n", anonymous.verifier());
    for list in [account_part("ann", "members"), account_part("ring0", "members"), list_of("lab")] {
        assert!(ring0.try_configure(&list, &line).error(Invalid).contains("anonymous key"));
    }
    server.login(&Identity::ring1("ann", anonymous)).get("//lab/a//k").error(Unauthorized);
}

#[test]
fn the_kernel_can_be_chosen_and_the_log_names_it() {
    let server = Server::start_with(&["--signature-kernel", "portable"]);
    assert!(server.stderr().contains("signatures use the portable kernel"));
    let refusal = Server::launch().args(&["--signature-kernel", "neon"]).fail().stderr;
    assert!(refusal.contains("this processor can run auto, portable"), "{refusal}");
}
