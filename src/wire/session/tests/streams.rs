use super::*;
use crate::packet::trailer;
use crate::wire::session::{Delivery, StreamOptions, StreamReader, StreamWriter, SubscribeOptions};

fn publisher() -> (Harness, StreamWriter) {
    let (mut harness, options) = (Harness::open(), StreamOptions { segment_bytes: 4 });
    let prefix = "//u/a//".parse().unwrap();
    let writer = StreamWriter::new(&prefix, key("author"), &options, tai()).unwrap();
    writer.start(&mut harness.session, tai()).unwrap();
    assert_eq!(harness.sent_requests(), ["🖧STREAM_PUB //u/a//"]);
    (harness, writer)
}

fn subscriber(options: &SubscribeOptions) -> (Harness, StreamReader) {
    let (mut harness, prefix) = (Harness::open(), "//u/a//".parse().unwrap());
    let reader = StreamReader::start(&mut harness.session, &prefix, options, tai()).unwrap();
    assert!(reader.poll_sent(&mut harness.session).unwrap().is_none());
    assert_eq!(harness.sent_requests(), ["🖧STREAM_SUB //u/a//"]);
    assert!(reader.poll_sent(&mut harness.session).unwrap().is_some());
    (harness, reader)
}

#[test]
fn what_is_published_is_delivered_however_it_is_cut() {
    let (mut harness, mut writer) = publisher();
    harness.input(null("OK\n"));
    assert!(writer.poll_ok(&mut harness.session).unwrap().is_some());
    assert_eq!(writer.write(&mut harness.session, b"abcdef", tai()).unwrap(), 6);
    assert_eq!(writer.open_segment(), Some(1));
    writer.close_segment(&mut harness.session, tai()).unwrap();
    assert!(writer.poll_sent(&mut harness.session).unwrap().is_none());
    let stream = harness.sent();
    assert!(writer.poll_sent(&mut harness.session).unwrap().is_some());
    assert!(writer.poll_ok(&mut harness.session).unwrap().is_none());
    harness.input(null("OK"));
    assert!(writer.poll_ok(&mut harness.session).unwrap().is_some());

    for size in [1, 9, stream.len()] {
        let (mut harness, mut reader) = subscriber(&SubscribeOptions::default());
        let segments = harness.input_in_pieces(&stream, size, |session| {
            let Delivery::Segment(seal) = reader.poll(session).unwrap()? else { panic!() };
            assert_eq!(seal.head().plex.unwrap().tai, tai());
            Some(seal.data().to_vec())
        });
        assert_eq!(segments, [&b"abcd"[..], b"ef"]);
        harness.end_input();
        assert_eq!(reader.poll(&mut harness.session).unwrap(), Some(Delivery::End));
    }
}

#[test]
fn any_answer_in_mid_stream_ends_a_publisher() {
    for (answer, text) in [("FATAL FORBIDDEN no", "FORBIDDEN"), ("OK", "before the stream was")] {
        let ((mut harness, writer), answer) = (publisher(), null(answer));
        harness.input(&answer[..9]);
        assert!(writer.poll_sent(&mut harness.session).unwrap().is_none());
        harness.input(&answer[9..]);
        assert_fails(writer.poll_sent(&mut harness.session), text);
    }
    let (mut harness, writer) = publisher();
    harness.input(null("maybe"));
    assert_fails(writer.poll_ok(&mut harness.session), "not answered by OK");
}

#[test]
fn a_subscriber_tells_a_clean_end_from_every_other() {
    let segment = |name| trailer::encode(&seal(name, b"data")).unwrap();
    let good = segment("//u/a//k");
    for (input, text) in [
        (&good[..good.len() - 1], "was cut short: its publisher"),
        (&good[..3], "the packet is cut short"),
        (&segment("//u/b//k"), "is not under"),
        (b"FATAL FORBIDDEN no\n", "FATAL FORBIDDEN no"),
        (b"FATAL BUSY without an end", "without an end"),
        (&null("FATAL UNAUTHORIZED who"), "UNAUTHORIZED"),
        (&null("OK"), "not answered by a stream"),
    ] {
        let (mut harness, mut reader) = subscriber(&SubscribeOptions::default());
        harness.input(input);
        harness.end_input();
        assert_fails(reader.poll(&mut harness.session), text);
    }
    let (mut harness, mut reader) = subscriber(&SubscribeOptions::default());
    harness.session.buffers.handle_end(Error::Timeout(TIMEOUT));
    assert_fails(reader.poll(&mut harness.session), "did not answer");
}

#[test]
fn unverified_data_comes_early_and_only_from_the_required_signer() {
    let coordinate = "//u/a//k".parse().unwrap();
    let start = trailer::opening_line(&coordinate, key("author").verifier()) + "da";
    let first_delivery = |signer| {
        let options = SubscribeOptions { signer: Some(key(signer).verifier()), unverified: true };
        let (mut harness, mut reader) = subscriber(&options);
        harness.input(&start);
        reader.poll(&mut harness.session)
    };
    assert_eq!(first_delivery("author").unwrap(), Some(Delivery::Unverified(b"da".into())));
    assert_fails(first_delivery("other"), "has no version signed by");
}
