use super::*;
use crate::packet::Hash;
use crate::wire::feed::FEED_OPENING;
use crate::wire::session::{Event, Feed, FeedRequest, WatchOptions, Watcher};
use crate::wire::{Command, Hello, RefusalKind};

const SILENCE: Duration = Duration::from_secs(15);

fn audit() -> (Harness, Feed) {
    let mut harness = Harness::open();
    let request =
        FeedRequest { command: Command::Audit, argument: "a=b".into(), silence: Some(SILENCE) };
    let feed = Feed::start(&mut harness.session, &request, tai()).unwrap();
    assert_eq!(harness.sent_requests(), ["🖧AUDIT a=b"]);
    (harness, feed)
}

fn watcher() -> Watcher {
    Watcher::new(&"//u/a//".parse().unwrap(), &WatchOptions::default())
}

fn argument(watcher: &mut Watcher, extension: &str) -> Result<String, Error> {
    let bytes = hello(&[("Extension", extension)]);
    let hello = Hello::parse(&NullPacket::parse(&bytes).unwrap()).unwrap();
    Ok(watcher.request(&"tcp+localhost".parse().unwrap(), Some(&hello))?.argument)
}

#[test]
fn a_feed_gives_its_lines_however_it_is_cut_and_then_its_end() {
    let part = "one\ntwo\n";
    let hash = Hash::of_blob(part.as_bytes());
    let input = format!("{FEED_OPENING}{part}⋯🖧: {hash}\n{FEED_OPENING}three\n");
    for size in [1, 5, input.len()] {
        let ((mut harness, mut feed), mut is_open) = (audit(), false);
        let lines = harness.input_in_pieces(input.as_bytes(), size, |session| {
            is_open = is_open || feed.poll_open(session).unwrap().is_some();
            is_open.then(|| feed.poll_line(session).unwrap())?
        });
        assert_eq!(lines, ["one", "two", "three"]);
        harness.end_input();
        assert_fails(feed.poll_line(&mut harness.session), "the server closed it");
    }
}

#[test]
fn a_feed_is_refused_by_a_packet_at_first_and_by_a_line_later() {
    for (answer, text) in [("ERROR FORBIDDEN no", "FORBIDDEN"), ("OK", "not answered by a feed")] {
        let (mut harness, feed) = audit();
        harness.input(null(answer));
        assert_fails(feed.poll_open(&mut harness.session), text);
    }
    let (mut harness, mut feed) = audit();
    harness.input(format!("{FEED_OPENING}FATAL BUSY behind\n"));
    assert_fails(feed.poll_line(&mut harness.session), "FATAL BUSY behind");
}

#[test]
fn a_result_mode_shares_its_connection_with_no_request() {
    let (mut harness, _) = audit();
    assert!(!harness.session.has_room() && !harness.session.is_reusable());
    harness.session.send(Command::Get, b"", None, tai());
    assert_fails(harness.session.poll().unwrap().1, "the connection was taken");
    assert!(harness.sent().is_empty());

    let mut harness = Harness::open();
    harness.session.send(Command::Get, b"", None, tai());
    assert_fails(harness.session.reserve(Command::Watch, b"", tai()), "in flight");
}

#[test]
fn silence_counts_from_the_last_byte() {
    let (mut harness, feed) = audit();
    harness.now += 2 * SILENCE;
    harness.input(FEED_OPENING);
    feed.check_silence(&harness.session, harness.now + SILENCE / 2).unwrap();
    assert_fails(feed.check_silence(&harness.session, harness.now + SILENCE), "15s");
}

#[test]
fn a_watch_starts_at_a_cursor_and_resumes_from_the_latest() {
    let mut watcher = watcher();
    assert_eq!(argument(&mut watcher, "watch-resume").unwrap(), "//u/a//\nSince: now");
    for line in ["! rules", "! rules", "@ c1"] {
        assert!(watcher.is_starting());
        watcher.handle_line(line).unwrap();
    }
    assert!(!watcher.is_starting());
    let events = Vec::from_iter(std::iter::from_fn(|| watcher.poll()));
    assert_eq!(events, [Event::RulesChanged, Event::Cursor("c1".parse().unwrap())]);

    let added = |name| format!("+ {}", seal(name, b"").head().version().unwrap());
    let line = added("//u/a//k");
    watcher.handle_line(&line).unwrap();
    assert_eq!(watcher.poll().unwrap().to_string(), line);
    assert_fails(watcher.handle_line(&added("//u/b//k")), "is not under");
    watcher.handle_line("@ c2").unwrap();
    assert_eq!(argument(&mut watcher, "watch-resume").unwrap(), "//u/a//\nSince: c2");
    assert_fails(argument(&mut watcher, "paging"), "cannot resume");

    let mut early = self::watcher();
    argument(&mut early, "watch-resume").unwrap();
    assert_fails(early.handle_line(&added("//u/a//k")), "did not start with a cursor");
}

#[test]
fn a_watch_resumes_only_with_a_cursor_after_a_passing_fault_and_for_a_time() {
    let (mut watcher, start) = (watcher(), Harness::open().now);
    assert_eq!(argument(&mut watcher, "paging").unwrap(), "//u/a//");
    assert_fails(watcher.handle_failure(Error::closed(), start), "closed it");

    watcher.handle_line("@ c1").unwrap();
    let refused = |kind: RefusalKind| Error::Refused(kind.because("no"));
    for millis in [50, 100, 200, 400, 800, 1600, 2000, 2000] {
        let pause = watcher.handle_failure(refused(RefusalKind::Busy), start).unwrap();
        assert!((millis / 2..=millis).contains(&pause.as_millis()), "{pause:?} for {millis}");
    }
    assert_fails(watcher.handle_failure(refused(RefusalKind::Forbidden), start), "FORBIDDEN");
    let late = start + Duration::from_secs(300);
    assert_fails(watcher.handle_failure(Error::closed(), late), "closed it");
    watcher.handle_line("@ c2").unwrap();
    assert!(watcher.handle_failure(Error::closed(), late).unwrap().as_millis() <= 50);
}
