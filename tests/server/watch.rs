//! WATCH: which events a stream gets, in which order, and what a slow reader costs.

use std::collections::HashMap;

use hppr::packet::Packet;
use hppr::wire::{Command, RefusalKind};

use crate::set_policy;
use crate::support::{Server, at, key, plex, seal, version};

pub fn added(packet: &Packet) -> String {
    format!("+ {}", version(packet))
}

pub fn removed(packet: &Packet) -> String {
    format!("- {}", version(packet))
}

#[test]
fn a_seal_comes_after_its_plex_and_leaves_before_it() {
    let server = Server::start();
    let mut ring0 = server.ring0();
    ring0.store(&plex("//u/a//before", ""));
    let mut feed = server.anyone().watch("//u/a/").unwrap();
    let (sealed, last) = (seal("//u/a//k", "one"), plex("//u/a/b//last", ""));
    let inner = sealed.inner().unwrap();
    let second = key("second").seal(&inner).unwrap();
    for packet in [&sealed, &sealed, &inner, &plex("//u/ab//k", ""), &second] {
        ring0.store(packet);
    }
    ring0.store(&Packet::blob(b"no name").unwrap());
    ring0.call(Command::Detach, second.hash().to_string()).data();
    ring0.call(Command::Detach, inner.hash().to_string()).data();
    ring0.store(&last);
    let expected = [
        added(&inner),
        added(&sealed),
        added(&second),
        removed(&second),
        removed(&sealed),
        removed(&inner),
        added(&last),
    ];
    assert_eq!(expected.each_ref().map(|_| feed.line()), expected);
}

#[test]
fn an_event_is_readable_at_once_and_markers_in_it_are_escaped() {
    let server = Server::start();
    let mut feed = server.anyone().watch("//u/").unwrap();
    let mut readers: Vec<_> = (0..4).map(|_| server.anyone()).collect();
    let packets: Vec<_> =
        (0..200).map(|number| plex(&format!("//u/a//⋯🖧: B{number}⋯⋯🖧:"), "x")).collect();
    let mut ring0 = server.ring0();
    std::thread::scope(|scope| {
        scope.spawn(|| packets.iter().for_each(|packet| ring0.store(packet)));
        for (number, packet) in packets.iter().enumerate() {
            assert_eq!(feed.line(), added(packet));
            readers[number % 4].get(&version(packet)).is(packet);
        }
    });
    assert!(feed.closed_parts > 0);
}

#[test]
fn rows_that_may_not_be_listed_are_left_out() {
    let server = Server::start();
    set_policy(&server, "anyone", &["r.l //u/", "..d //u/a//secret"]);
    let mut feed = server.anyone().watch("//u/").unwrap();
    let shown = plex("//u/a//shown", "");
    server.ring0().store(&plex("//u/a//secret-plan", ""));
    server.ring0().store(&shown);
    assert_eq!(feed.line(), added(&shown));
}

#[test]
fn a_refused_watch_leaves_the_session_open() {
    let server = Server::start_with(&["--max-watchers", "1"]);
    let _only = server.anyone().watch("//u/").unwrap();
    let mut session = server.anyone();
    for (argument, kind) in [
        ("//x/", RefusalKind::Forbidden),
        ("u/", RefusalKind::Invalid),
        ("//u/\nLimit: 1", RefusalKind::Invalid),
        ("//u/", RefusalKind::Busy),
    ] {
        session.call(Command::Watch, argument).error(kind);
    }
    session.get("//u/a//k").error(RefusalKind::NotFound);
}

#[test]
fn the_end_of_the_input_ends_the_stream_and_frees_its_place() {
    let server = Server::start_with(&["--max-watchers", "1"]);
    let mut feed = server.anyone().watch("//u/").unwrap();
    feed.session.stream.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(feed.try_line(), None);
    assert!(server.anyone().watch("//u/").is_ok());
}

#[test]
fn a_thousand_watchers_each_get_exactly_their_events_in_order() {
    const WRITERS: usize = 4;
    const WRITES: usize = 50;
    crate::support::allow_many_sockets(1000);
    let server = Server::start();
    let prefix = |watcher: usize| {
        if watcher.is_multiple_of(10) { "//u/".into() } else { format!("//u/room{}/", watcher % 5) }
    };
    let feeds: Vec<_> =
        (0..1000).map(|watcher| server.anyone().watch(&prefix(watcher)).unwrap()).collect();
    let written: Vec<Vec<_>> = (0..WRITERS)
        .map(|writer| {
            (0..WRITES)
                .map(|number| plex(&format!("//u/room{}//w{writer}/{number}", number % 5), ""))
                .collect()
        })
        .collect();
    std::thread::scope(|scope| {
        for packets in &written {
            let mut session = server.ring0();
            scope.spawn(move || packets.iter().for_each(|packet| session.store(packet)));
        }
    });
    (0..5).for_each(|room| server.ring0().store(&plex(&format!("//u/room{room}//end"), "")));

    let lines: Vec<Vec<_>> =
        written.iter().map(|packets| packets.iter().map(added).collect()).collect();
    let writer_of: HashMap<_, _> = lines
        .iter()
        .enumerate()
        .flat_map(|(writer, lines)| lines.iter().map(move |line| (line, writer)))
        .collect();
    for (watcher, mut feed) in feeds.into_iter().enumerate() {
        let mut seen = vec![Vec::new(); WRITERS];
        for line in
            std::iter::repeat_with(|| feed.line()).take_while(|line| !line.contains("//end/"))
        {
            seen[writer_of[&line]].push(line);
        }
        let prefix = prefix(watcher);
        let expected: Vec<Vec<_>> = lines
            .iter()
            .map(|lines| {
                lines.iter().filter(|line| line[2..].starts_with(&prefix)).cloned().collect()
            })
            .collect();
        assert_eq!(seen, expected, "watcher {watcher}");
    }
}

#[test]
fn a_watcher_that_stops_reading_gets_busy_and_holds_up_nobody() {
    const BATCHES: usize = 200;
    const BATCH: usize = 100;
    let server = Server::start();
    let mut stalled = server.unix().login(server.ring0_identity()).watch("//u/").unwrap();
    let mut lively = server.anyone().watch("//u/").unwrap();
    let (mut ring0, mut lines) = (server.ring0(), Vec::new());
    for batch in 0..BATCHES {
        let packets: Vec<_> = (0..BATCH)
            .map(|number| at(&format!("//u/a//{batch}/{number}")).build(b"").unwrap())
            .collect();
        ring0.send(
            &packets
                .iter()
                .flat_map(|packet| ring0.request(Command::Store, packet.bytes()))
                .collect::<Vec<_>>(),
        );
        let mut seen: Vec<_> =
            packets.iter().map(|_| (ring0.receive().rows(), lively.line()).1).collect();
        lines.extend(seen.clone());
        let mut expected: Vec<_> = packets.iter().map(added).collect();
        seen.sort();
        expected.sort();
        assert_eq!(seen, expected);
    }
    let mut heard: Vec<_> = std::iter::from_fn(|| stalled.try_line()).collect();
    assert!(heard.pop().unwrap().starts_with("FATAL BUSY "));
    // The rest was dropped and not kept, and what did arrive has no gap.
    assert!(heard.len() < BATCHES * BATCH - 16_000, "{} lines", heard.len());
    let whole_batches = heard.len() / BATCH * BATCH;
    heard[..whole_batches].sort();
    lines[..whole_batches].sort();
    assert_eq!(heard[..whole_batches], lines[..whole_batches]);
}

#[test]
fn a_crowd_of_watchers_gets_single_events_and_runs_of_them_in_order() {
    let server = Server::launch().shards(1).start();
    set_policy(&server, "anyone", &["r.l //u/", "ddd //u/a//hidden/"]);
    let mut feeds: Vec<_> = (0..60).map(|_| server.anyone().watch("//u/").unwrap()).collect();
    let (mut ring0, mut shown) = (server.ring0(), Vec::new());
    for (round, count) in [1, 200, 2, 40, 1].into_iter().enumerate() {
        let folder = |number| if round == 3 && number % 9 == 4 { "hidden" } else { "⋯🖧: B" };
        let packet = |number| plex(&format!("//u/a//{}/{round}-{number}", folder(number)), "x");
        let packets: Vec<_> = (0..count).map(packet).collect();
        let requests = packets.iter().flat_map(|it| ring0.request(Command::Store, it.bytes()));
        let requests = Vec::from_iter(requests);
        ring0.send(&requests);
        packets.iter().for_each(|_| drop(ring0.receive().rows()));
        shown.extend(packets.iter().map(added).filter(|line| !line.contains("hidden")));
    }
    for feed in &mut feeds {
        assert_eq!(Vec::from_iter(shown.iter().map(|_| feed.line())), shown);
    }
}
