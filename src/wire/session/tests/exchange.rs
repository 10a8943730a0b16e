use super::*;
use crate::packet::Urc;
use crate::wire::session::{Exchange, ExchangeEvent, ExchangeItem, Transfer};

fn address(packet: &Packet) -> Urc {
    packet.head().version().unwrap().into()
}

/// A response with `state`, and then a row for each word and packet.
fn rows(state: &str, rows: &[(&str, &Packet)]) -> Vec<u8> {
    let rows = rows.iter().map(|(word, packet)| format!("{word} {}\n", address(packet)));
    null(&format!("{state}\n{}", String::from_iter(rows)))
}

fn finish(exchange: &mut Exchange<'_>, harness: &mut Harness) -> Result<Vec<Transfer>, Error> {
    match exchange.poll(&mut harness.session)? {
        Some(ExchangeEvent::Finished(transfers)) => Ok(transfers),
        other => panic!("{other:?}"),
    }
}

#[test]
fn each_item_gets_its_own_outcome_however_the_input_is_cut() {
    let [good, bad, taken, refused, present, denied] =
        ["a", "b", "c", "d", "e", "f"].map(|key| seal(&format!("//u/a//{key}"), b"data"));
    let needs = [&good, &bad].map(address).map(ExchangeItem::Need);
    let haves = [&taken, &refused, &present, &denied].map(address).map(ExchangeItem::Have);
    let items = [&needs[..], &haves].concat();
    let words = ["SEND", "SEND", "RECV", "RECV", "HAVE", "DENY"].into_iter();
    let verdicts = Vec::from_iter(words.zip([&good, &bad, &taken, &refused, &present, &denied]));
    let input = [rows("PENDING", &verdicts), good.bytes().to_vec(), damaged(&bad)].concat();
    let [a, b, c, d] = [&good, &bad, &taken, &refused].map(address);
    let report = null(&format!("FIN\nOK {a}\nOK {b}\nOK {c}\nFAIL {d} FORBIDDEN no\n"));
    for size in [1, 50, input.len()] {
        let mut harness = Harness::open();
        let mut exchange = Exchange::start(&mut harness.session, &items, tai()).unwrap();
        assert!(harness.sent_requests()[0].starts_with(&format!("🖧EXCHANGE NEED {a}\nNEED {b}\n")));
        let events = harness.input_in_pieces(&input, size, |session| {
            Some(match exchange.poll(session).unwrap()? {
                ExchangeEvent::Wanted(wanted) => {
                    exchange.send(session, if *wanted == c { &taken } else { &refused }).unwrap();
                    wanted.clone()
                }
                ExchangeEvent::Received(_, packet) => address(&packet),
                ExchangeEvent::Finished(_) => panic!("finished before the report"),
            })
        });
        assert_eq!(events, [c.clone(), d.clone(), a.clone()]);
        assert_eq!(harness.sent_packets(), [taken.clone(), refused.clone()]);
        assert!(!harness.session.has_room());
        harness.input(&report);
        assert!(matches!(
            finish(&mut exchange, &mut harness).unwrap()[..],
            [
                Transfer::Moved,
                Transfer::Failed(Error::BadPacket(_)),
                Transfer::Moved,
                Transfer::Failed(Error::Refused(_)),
                Transfer::Present,
                Transfer::Denied
            ]
        ));
        assert!(harness.session.is_reusable());
    }
}

#[test]
fn the_connection_outlives_a_probe_only_if_the_server_waits_for_nothing() {
    let packet = seal("//u/a//k", b"");
    let items = [ExchangeItem::Have(address(&packet))];
    for (answer, is_ok, is_reusable) in [
        (rows("FIN", &[("HAVE", &packet)]), true, true),
        (rows("PENDING", &[("RECV", &packet)]), true, false),
        (null("ERROR FORBIDDEN no"), false, true),
        (null("FATAL INVALID no"), false, false),
        (rows("PENDING", &[("HAVE", &packet)]), false, false),
        (rows("PENDING", &[("SEND", &packet)]), false, false),
    ] {
        let mut harness = Harness::open();
        let mut exchange = Exchange::probe(&mut harness.session, &items, tai()).unwrap();
        harness.input(&answer);
        let outcome = (finish(&mut exchange, &mut harness).is_ok(), harness.session.is_reusable());
        assert_eq!(outcome, (is_ok, is_reusable), "{}", String::from_utf8_lossy(&answer));
    }
}

#[test]
fn one_large_packet_is_queued_at_a_time_and_no_report_may_overtake_it() {
    let [first, second] = ["//u/a//k", "//u/a//l"].map(|name| seal(name, &[0; 20_000]));
    let items = [&first, &second].map(address).map(ExchangeItem::Have);
    let mut harness = Harness::open();
    let mut exchange = Exchange::start(&mut harness.session, &items, tai()).unwrap();
    harness.input(rows("PENDING", &[("RECV", &first), ("RECV", &second)]));
    for packet in [&first, &second] {
        harness.sent();
        assert!(matches!(exchange.poll(&mut harness.session), Ok(Some(ExchangeEvent::Wanted(_)))));
        exchange.send(&mut harness.session, packet).unwrap();
        assert!(exchange.poll(&mut harness.session).unwrap().is_none());
    }
    harness.input(rows("FIN", &[("OK", &first), ("OK", &second)]));
    assert_fails(finish(&mut exchange, &mut harness), "ends before its packets do");
    assert!(!harness.session.is_reusable());
}
