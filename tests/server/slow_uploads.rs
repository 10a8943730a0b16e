//! Requests that take longer to arrive than `--request-time`.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use hppr::client::{Client, Credential, Error, ExchangeItem, Identity, Options};
use hppr::packet::Packet;
use hppr::wire::RefusalKind::TooLarge;
use hppr::wire::{Command, Scheme, Via};

use crate::support::{
    Http, Server, Session, hashes, item, lines, member, message, noise, plex, rows_after, seal,
};

const STEP: Duration = Duration::from_millis(50);

fn start(args: &[&str]) -> Server {
    let binds = ["tcp+127.0.0.1:0", "http+127.0.0.1:0", "ws+127.0.0.1:0", "quib+127.0.0.1:0"];
    let server = Server::launch().binds(&binds).args(args).start();
    server.ring0().make_group("lab", &["rwl //lab/"], &member("author"));
    server
}

/// Takes three seconds.
fn send_slowly(bytes: &[u8], mut send: impl FnMut(&[u8])) {
    for piece in bytes.chunks(bytes.len().div_ceil(60)) {
        send(piece);
        thread::sleep(STEP);
    }
}

fn store_slowly(server: &Server, session: Session<impl Read + Write>, packet: &Packet) {
    let mut session = session.login(server.ring0_identity());
    session.list("//").rows();
    send_slowly(&session.request(Command::Store, packet.bytes()), |piece| session.send(piece));
    assert_eq!(session.receive().rows(), hashes(packet));
}

#[test]
fn an_upload_that_keeps_moving_finishes_on_every_transport() {
    let server = start(&["--request-time", "1s"]);
    let packets = [0, 1, 2, 3, 4, 5]
        .map(|n| seal(&format!("//lab/a//{n}"), noise(n, if n == 0 { 60_000 } else { 96_000 })));
    thread::scope(|scope| {
        scope.spawn(|| store_slowly(&server, server.tcp(), &packets[0]));
        scope.spawn(|| store_slowly(&server, server.tcp(), &packets[1]));
        scope.spawn(|| store_slowly(&server, server.ws(), &packets[2]));
        scope.spawn(|| store_slowly(&server, server.quib(), &packets[3]));
        scope.spawn(|| {
            let post = Http::request("", &message(Command::Ingest, packets[4].bytes()));
            let mut http = server.http();
            send_slowly(&post, |piece| http.send(piece));
            assert_eq!(http.receive().reply().rows(), hashes(&packets[4]));
        });
        let mut session = server.ring0();
        rows_after("PENDING", &session.offer(&lines("HAVE", &[&packets[5]])));
        send_slowly(packets[5].bytes(), |piece| session.send(piece));
        assert_eq!(rows_after("FIN", &session.receive()), [format!("OK {}", item(&packets[5]))]);
    });
    server.assert_has(&packets);
}

#[test]
fn slow_uploads_give_their_room_back_while_they_go_on() {
    // The writers have 80 MiB, and each ADD needs 60.
    let server = start(&["--buffer-bytes", "160MiB", "--request-time", "2s"]);
    let input = [&b"Key: k\n\n"[..], &noise(1, 30 << 20)].concat();
    let (mut slow, mut quick) = (server.ring0(), server.ring0());
    slow.list("//").rows();
    let request = slow.request(Command::Add, &input);
    let (first, rest) = request.split_at(1 << 20);
    slow.send(first);
    let mut pieces = rest.chunks(8 << 10);
    let added = thread::scope(|scope| {
        let quick = scope.spawn(|| {
            thread::sleep(Duration::from_millis(1500));
            quick.add(&input).rows()
        });
        while !quick.is_finished() {
            slow.send(pieces.next().unwrap());
            thread::sleep(STEP);
        }
        quick.join().unwrap()
    });
    pieces.for_each(|piece| slow.send(piece));
    assert_eq!(slow.receive().rows()[1], added[1]);
}

/// A link that takes up to `buffered` steps of `step_bytes` at once, and passes on one a step.
fn slow_link(server: &Server, scheme: Scheme, step_bytes: usize, buffered: usize) -> Via {
    let (listener, to) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.address(scheme));
    let via = Via::at(scheme, listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let mut server = TcpStream::connect(to).unwrap();
            let (mut from, mut back) = (server.try_clone().unwrap(), client.try_clone().unwrap());
            let (queue, queued) = mpsc::sync_channel::<Vec<u8>>(buffered);
            thread::spawn(move || {
                let _ = std::io::copy(&mut from, &mut back);
                back.shutdown(Shutdown::Write)
            });
            thread::spawn(move || {
                let mut buffer = vec![0; step_bytes];
                while let Ok(len @ 1..) = client.read(&mut buffer)
                    && queue.send(buffer[..len].into()).is_ok()
                {}
            });
            thread::spawn(move || {
                queued.iter().try_for_each(|piece| {
                    thread::sleep(STEP.mul_f64(piece.len() as f64 / step_bytes as f64));
                    server.write_all(&piece)
                })
            });
        }
    });
    via
}

/// Uploads a packet of `len` bytes in each way that the client has, side by side.
fn upload_each_way(
    server: &Server,
    link: impl Fn(Scheme) -> Via + Sync,
    timeout: Duration,
    len: usize,
) -> [Result<(), Error>; 4] {
    let upload = |number: u64, scheme| {
        let packet = seal(&format!("//lab/a//{number}"), noise(number, len));
        let credential = Credential::Key(server.ring0_key());
        let identity = match scheme {
            Scheme::Http => Identity::Anyone,
            _ => Identity::Ring1 { name: "ring0".into(), credential },
        };
        let mut options = Options::default();
        options.timeout = timeout;
        let mut client = Client::connect_with(&link(scheme), identity, options)?;
        if number == 0 {
            let offer = [ExchangeItem::Have(packet.head().version().unwrap().into())];
            client.exchange(&offer, |_| Ok(packet.clone()), |_, _| Ok(()))?;
        } else {
            client.ingest(&packet)?;
        }
        server.assert_has([&packet]);
        Ok(())
    };
    thread::scope(|scope| {
        [(0, Scheme::Tcp), (1, Scheme::Tcp), (2, Scheme::Ws), (3, Scheme::Http)]
            .map(|(number, scheme)| scope.spawn(move || upload(number, scheme)))
            .map(|upload| upload.join().unwrap())
    })
}

#[test]
fn the_client_waits_while_buffers_drain() {
    let server = start(&[]);
    // The link swallows all 6 MiB, and needs twice the time-out to pass them on.
    let link = |scheme| slow_link(&server, scheme, 80 << 10, 100_000);
    for result in upload_each_way(&server, link, Duration::from_secs(2), 6 << 20) {
        result.unwrap();
    }
}

#[test]
fn an_upload_that_is_too_slow_is_told_why() {
    let server = start(&["--request-time", "1s", "--min-request-rate", "10MiB"]);
    let link = |scheme| slow_link(&server, scheme, 8 << 10, 1);
    for result in upload_each_way(&server, link, Duration::from_secs(30), 12 << 20) {
        let error = result.unwrap_err();
        assert_eq!(error.refusal_kind(), Some(TooLarge), "{error}");
        assert!(error.to_string().contains("too slowly: it has fallen 1s"), "{error}");
    }
    server.ring0().store(&plex("//u/a//k", ""));
}
