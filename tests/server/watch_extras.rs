//! Packets along with events, and the line that says that a watch leaves nothing out.

use hppr::packet::b64a;
use hppr::wire::RefusalKind::Invalid;

use crate::set_policy;
use crate::support::{Server, noise, plex, seal, version};

#[test]
fn a_small_packet_comes_ahead_of_its_event_to_those_who_may_read_it() {
    let server = Server::start();
    set_policy(&server, "anyone", &["r.l //", "d.. //u/listed/"]);
    let mut feed = server.anyone().watch("//\nSince: now\nPackets: 1").ok().unwrap();
    let mut plain = server.anyone().watch("//\nSince: now").ok().unwrap();
    let sealed = seal("//u/a//k", "x");
    server.ring0().store(&sealed);
    let events = [&sealed.inner().unwrap(), &sealed].map(|packet| format!("+ {}", version(packet)));
    let pushed = format!("= {}", b64a::encode(sealed.bytes()));
    assert_eq!([(); 3].map(|()| feed.event()), [&*events[0], &pushed, &events[1]]);
    assert_eq!([(); 2].map(|()| plain.event()), events);
    for packet in [
        plex("//u/listed//k", "x"),
        plex("//u/a//large", noise(1, 17 << 10)),
        plex("//repo/a//k", "x"),
    ] {
        server.ring0().store(&packet);
        assert_eq!(feed.event(), format!("+ {}", version(&packet)));
    }
    server.anyone().watch("//u/\nPackets: 1").err().unwrap().error(Invalid);
}

#[test]
fn a_watch_is_complete_while_all_that_may_be_read_may_be_listed() {
    let server = Server::start();
    let mut feed = server.anyone().watch("//u/\nSince: now\nCoverage: 1").ok().unwrap();
    assert_eq!(feed.line(), "! complete");
    for (rule, is_complete) in [("..d //u/b/", false), ("d.d //u/b/", true), ("r.. //other/", true)]
    {
        set_policy(&server, "anyone", &["r.l //u/", rule]);
        assert_eq!(feed.event(), "! rules");
        if is_complete {
            assert_eq!(feed.event(), "! complete");
        }
        let packet = plex("//u/a//k", rule);
        server.ring0().store(&packet);
        assert_eq!(feed.event(), format!("+ {}", version(&packet)));
    }
}
