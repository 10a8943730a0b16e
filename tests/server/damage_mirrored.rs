//! Damage to detachments and configuration, which must never give anything back.

use hppr::packet::Packet;
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Internal, NotFound};

use crate::damage_tools::{Image, Part, Record, edit, launch};
use crate::support::{Identity, Server, account_part, acl, damage, eventually, key, member, plex};

#[derive(Clone, Copy, PartialEq)]
enum Withdrawal {
    Detach,
    Policy,
    Members,
}

/// A repository in which alice could read `//p/a//k`, and no longer can.
struct Scene {
    crashed: Image,
    closed: Image,
    config: Option<Packet>,
}

impl Scene {
    fn new(withdrawal: Withdrawal, is_last: bool) -> Self {
        let (server, packet) = (launch().start(), plex("//p/a//k", "secret"));
        let mut ring0 = server.ring0();
        let alice = ring0.make_account("alice", &["r.l //p/"]);
        ring0.store(&packet);
        server.login(&alice).get("//p/a//k").is(&packet);
        let config = match withdrawal {
            Withdrawal::Detach => {
                ring0.call(Command::Detach, packet.hash().to_string()).data();
                None
            }
            Withdrawal::Policy => Some(("policy", acl(&["r.l //q/"]))),
            Withdrawal::Members => Some(("members", member("bob"))),
        };
        let config =
            config.map(|(part, lines)| ring0.configure(&account_part("alice", part), &lines));
        if !is_last {
            ring0.store(&plex("//p/a//later", ""));
        }
        let (crashed, closed) = Image::crashed_and_closed(server);
        Self { crashed, closed, config }
    }

    fn copies(&self, image: &Image) -> [Record; 2] {
        let records =
            self.config.as_ref().map_or_else(|| image.detachments(), |it| image.records_of(it));
        records.try_into().ok().expect("two copies")
    }

    #[track_caller]
    fn assert_withdrawn(&self, server: &Server) {
        let reply = server.login(&Identity::ring1("alice", key("alice"))).get("//p/a//k");
        assert!(reply.refusal().is_some(), "{reply:?}");
        if self.config.is_none() {
            reply.error(NotFound);
        }
    }
}

#[track_caller]
fn assert_refuses_to_start(image: &Image) {
    assert!(image.verdicts().contains(&"damaged".into()));
    // A refused start must not make the next one forget.
    for _ in 0..2 {
        let exit = image.launch().fail();
        assert!(exit.stderr.contains("has lost both copies"), "{exit:?}");
    }
}

#[test]
fn one_copy_is_enough() {
    for withdrawal in [Withdrawal::Detach, Withdrawal::Policy] {
        let scene = Scene::new(withdrawal, false);
        for (copy, part) in [(0, Part::Header), (1, Part::Change), (0, Part::Body), (1, Part::Body)]
        {
            for image in [scene.crashed.copy(false), scene.closed.copy(copy == 0)] {
                scene.copies(&image)[copy].flip(part);
                assert_eq!(image.verdicts(), ["covered"]);
                let server = image.launch().start();
                scene.assert_withdrawn(&server);
                if let Some(config) = &scene.config {
                    server.ring0().get(&account_part("alice", "policy")).is(config);
                }
            }
        }
    }
}

#[test]
fn configuration_without_a_sound_body_grants_nothing() {
    for withdrawal in [Withdrawal::Policy, Withdrawal::Members] {
        let scene = Scene::new(withdrawal, false);
        for image in [scene.crashed.copy(false), scene.closed.copy(true), scene.closed.copy(false)]
        {
            scene.copies(&image).iter().for_each(|copy| copy.flip(Part::Body));
            assert_eq!(image.verdicts(), ["damaged", "damaged"]);
            let mut server = image.launch().start();
            scene.assert_withdrawn(&server);
            server.ring0().store(scene.config.as_ref().unwrap());
            scene.assert_withdrawn(&server);
            server.stop();
            assert_eq!(image.verdicts(), ["repaired", "repaired"]);
        }
    }
}

#[test]
fn losing_both_copies_stops_the_start() {
    for (withdrawal, is_last) in [
        (Withdrawal::Detach, false),
        (Withdrawal::Detach, true),
        (Withdrawal::Policy, false),
        (Withdrawal::Members, true),
    ] {
        let scene = Scene::new(withdrawal, is_last);
        let hit = |image: Image| {
            let [first, second] = scene.copies(&image);
            first.flip(Part::Header);
            second.flip(Part::Change);
            image
        };
        // Without the index, a crashed log's last batch could be a torn write.
        let crashed = hit(scene.crashed.copy(is_last));
        assert_refuses_to_start(&crashed);
        let mut server = crashed.launch().args(&["--accept-loss"]).start();
        server.restart_with(|launch| launch.args(&[]));

        // A summary is a third copy.
        scene.assert_withdrawn(&hit(scene.closed.copy(false)).launch().start());
        for part in [Part::Header, Part::Body] {
            let closed = hit(scene.closed.copy(false));
            closed.last_summary().flip(part);
            assert_refuses_to_start(&closed);
        }
    }
}

#[test]
fn a_zeroed_end_does_not_undo_a_detachment() {
    let scene = Scene::new(Withdrawal::Detach, true);
    for image in [scene.crashed.copy(true), scene.closed.copy(false)] {
        let [first, _] = scene.copies(&image);
        edit(&first.file, |bytes| bytes[first.start..].fill(0));
        assert_refuses_to_start(&image);
    }
}

#[test]
fn configuration_that_cannot_be_read_is_an_error_until_it_can() {
    let (server, packet) = (launch().start(), plex("//p/a//k", "secret"));
    let mut ring0 = server.ring0();
    let alice = ring0.make_account("alice", &["r.l //p/"]);
    ring0.make_group("p", &["r.l //p/"], &member("alice"));
    ring0.store(&packet);
    let undo = damage(server.path(), member("alice").as_bytes());
    // Each change has the whole account or group read again.
    ring0.configure(&account_part("alice", "policy"), &acl(&["r.l //"]));
    ring0.configure("//p/admin/ring2//policy", &acl(&["r.. //p/"]));
    let mut sessions = [server.login(&alice), server.in_group("p", "alice")];
    for session in &mut sessions {
        assert!(session.get("//p/a//k").error(Internal).contains("cannot be read"));
    }
    undo();
    for session in &mut sessions {
        eventually(true, || session.get("//p/a//k").0 == *packet.bytes());
    }
}
