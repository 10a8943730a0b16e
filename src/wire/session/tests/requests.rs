use super::*;
use crate::wire::Command;
use crate::wire::session::{Reply, RequestId};

const ABANDONED: &str = "the connection was lost: it failed during an earlier request";

fn send<const N: usize>(harness: &mut Harness) -> [RequestId; N] {
    [(); N].map(|()| harness.session.send(Command::Get, b"//u/a//k", None, tai()))
}

/// The data of a reply, or the text of an error.
fn describe((id, answer): (RequestId, Result<Reply, Error>)) -> (RequestId, String) {
    let data = |reply: Reply| String::from_utf8(reply.data().into()).unwrap();
    (id, answer.map_or_else(|error| error.to_string(), data))
}

#[track_caller]
fn assert_answers(harness: &mut Harness, expected: &[(RequestId, &str)]) {
    let answers = Vec::from_iter(std::iter::from_fn(|| harness.session.poll()).map(describe));
    assert_eq!(Vec::from_iter(answers.iter().map(|(id, text)| (*id, text.as_str()))), expected);
}

#[test]
fn answers_come_in_order_however_the_input_is_cut() {
    let packet = seal("//u/a//k", b"one");
    let input =
        [packet.bytes().to_vec(), null("ERROR NOT_FOUND two"), damaged(&packet), null("four")];
    let input = input.concat();
    let damage = "bad answer from the server: the Seal does not match its hash";
    for size in [1, 2, 7, 300, input.len()] {
        let mut harness = Harness::open();
        let ids = send::<4>(&mut harness);
        assert_eq!(harness.sent_requests(), ["🖧GET //u/a//k"; 4]);
        let answers = harness.input_in_pieces(&input, size, |it| it.poll().map(describe));
        let texts = ["one", "ERROR NOT_FOUND two", damage, "four"].map(String::from);
        assert_eq!(answers, Vec::from_iter(ids.into_iter().zip(texts)), "in pieces of {size}");
        assert!(harness.session.is_idle() && harness.session.is_reusable());
    }
}

#[test]
fn the_window_and_unsent_bytes_bound_the_requests() {
    let mut harness = Harness::open();
    send::<{ WINDOW - 1 }>(&mut harness);
    assert!(harness.session.has_room());
    send::<1>(&mut harness);
    harness.sent();
    assert!(!harness.session.has_room());
    harness.input([null("a"), null("b")].concat());
    assert!(harness.session.poll().is_some() && harness.session.poll().is_some());
    assert!(harness.session.has_room());

    harness.session.send(Command::Store, &[0; 20_000], None, tai());
    assert!(!harness.session.has_room());
    let length = harness.session.buffers.poll_transmit().unwrap().len();
    harness.session.buffers.handle_written(length - 1, harness.now);
    assert!(!harness.session.has_room(), "a request is half sent");
    assert_eq!(harness.sent().len(), 1);
    assert!(harness.session.has_room());
}

#[test]
fn a_request_that_cannot_be_sent_fails_in_its_turn() {
    let hello = hello(&[("Session-Commands", "🖧GET 1")]);
    let mut harness = Harness::logged_in("tcp+localhost", &hello, &Identity::Anyone).unwrap();
    let [first] = send(&mut harness);
    let second = harness.session.send(Command::Tips, b"//u/", None, tai());
    let [third] = send(&mut harness);
    assert_eq!(harness.sent_requests().len(), 2);
    assert_answers(&mut harness, &[]);
    harness.input([null("a"), null("c")].concat());
    let unsupported = Error::unsupported_command(&"tcp+localhost".parse().unwrap(), Command::Tips);
    assert_answers(&mut harness, &[(first, "a"), (second, &unsupported.to_string()), (third, "c")]);
}

#[test]
fn nothing_is_sent_or_believed_after_a_fatal() {
    let mut harness = Harness::open();
    let [first, second, third] = send(&mut harness);
    harness.input([null("a"), null("FATAL BUSY stopping"), null("c")].concat());
    assert_answers(
        &mut harness,
        &[(first, "a"), (second, "FATAL BUSY stopping"), (third, ABANDONED)],
    );
    assert!(harness.session.is_closed() && !harness.session.is_reusable());
    assert!(!harness.session.has_room());
    let [late] = send(&mut harness);
    assert_answers(&mut harness, &[(late, ABANDONED)]);
    assert!(harness.sent().is_empty());
}

#[test]
fn whole_responses_are_given_before_the_cause_of_the_end() {
    for cause in [Error::closed(), Error::Timeout(TIMEOUT)] {
        let (mut harness, text) = (Harness::open(), cause.to_string());
        let [first, second, third] = send(&mut harness);
        harness.input([&null("a")[..], &null("b")[..12]].concat());
        harness.session.buffers.handle_end(cause);
        assert_answers(&mut harness, &[(first, "a"), (second, &text), (third, ABANDONED)]);
    }
}

#[test]
fn bytes_that_are_no_packet_close_the_session() {
    let mut harness = Harness::open();
    let [_, second] = send(&mut harness);
    harness.input([b"HTTP/1.1 400\n", &null("b")[..]].concat());
    assert_fails(harness.session.poll().unwrap().1, "markline");
    assert_answers(&mut harness, &[(second, ABANDONED)]);
}

#[test]
fn a_failed_write_still_lets_its_explanation_in() {
    let mut harness = Harness::open();
    let [id] = send(&mut harness);
    harness.session.buffers.handle_write_failure();
    assert!(harness.sent().is_empty());
    harness.input(null("FATAL TOO_LARGE no"));
    assert_answers(&mut harness, &[(id, "FATAL TOO_LARGE no")]);
}

#[test]
fn a_cancelled_request_takes_its_own_response_and_no_other() {
    let mut harness = Harness::open();
    let [first, second, third, fourth] = send(&mut harness);
    harness.session.cancel(first);
    harness.session.cancel(third);
    assert_eq!(harness.sent_requests().len(), 4);
    assert_answers(&mut harness, &[]);
    assert!(!harness.session.has_room(), "the responses are still to come");
    harness.input(["a", "b", "ERROR NOT_FOUND c"].map(null).concat());
    assert_answers(&mut harness, &[(second, "b")]);
    // Too late, so it must not hit the request that is now first.
    harness.session.cancel(second);
    harness.input(null("d"));
    assert_answers(&mut harness, &[(fourth, "d")]);
    assert!(harness.session.is_idle() && harness.session.is_reusable());
}

#[test]
fn a_fatal_for_a_cancelled_request_reaches_the_next_caller() {
    let mut harness = Harness::open();
    let [first, second, third] = send(&mut harness);
    harness.session.cancel(first);
    harness.session.cancel(second);
    harness.input(null("FATAL UNAUTHORIZED who"));
    assert_answers(&mut harness, &[(third, "FATAL UNAUTHORIZED who")]);
    assert!(harness.session.is_closed());
}

#[test]
fn an_idle_session_is_not_reused_once_the_server_speaks_or_closes() {
    let (mut spoken, mut closed) = (Harness::open(), Harness::open());
    let buffers = &spoken.session.buffers;
    assert!(!buffers.may_be_stale(spoken.now) && buffers.may_be_stale(spoken.now + TIMEOUT));
    spoken.input(null("FATAL BUSY idle"));
    closed.end_input();
    assert!(!spoken.session.is_reusable() && !closed.session.is_reusable());
}

#[test]
fn an_upload_lengthens_the_time_out_until_it_is_answered() {
    let mut harness = Harness::open();
    harness.session.send(Command::Store, &vec![0; 800 << 10], None, tai());
    harness.sent();
    assert_eq!(harness.session.buffers.timeout(), 2 * TIMEOUT);
    harness.input(null("stored"));
    harness.session.poll().unwrap().1.unwrap();
    send::<1>(&mut harness);
    assert_eq!(harness.session.buffers.timeout(), TIMEOUT);
}
