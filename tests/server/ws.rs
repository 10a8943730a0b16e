//! What is particular to WebSocket: frames, the handshake, and a port shared with HTTP.

use std::io::{Read, Write};

use hppr::wire::{Command, HELLO_REQUEST, Scheme};
use tungstenite::Message;
use tungstenite::protocol::frame::Frame;
use tungstenite::protocol::frame::coding::{CloseCode, Data, OpCode};

use crate::hello::values;
use crate::suite::Transport;
use crate::support::{Http, Reply, Server, Ws, noise, plex};

#[test]
fn a_request_may_be_fragments_with_pings_between_them() {
    let server = Ws::start();
    let mut socket = server.ws().stream.socket;
    let pieces: Vec<_> = HELLO_REQUEST.chunks(7).chain([&[][..]]).collect();
    for (number, piece) in pieces.iter().enumerate().take(pieces.len() - 2) {
        let data = if number == 0 { Data::Binary } else { Data::Continue };
        socket
            .send(Message::Frame(Frame::message(piece.to_vec(), OpCode::Data(data), false)))
            .unwrap();
        socket.send(Message::Ping(vec![number as u8; 125].into())).unwrap();
        assert_eq!(socket.read().unwrap(), Message::Pong(vec![number as u8; 125].into()));
    }
    for (piece, is_final) in pieces[pieces.len() - 2..].iter().zip([false, true]) {
        socket
            .send(Message::Frame(Frame::message(
                piece.to_vec(),
                OpCode::Data(Data::Continue),
                is_final,
            )))
            .unwrap();
    }
    assert!(Reply(socket.read().unwrap().into_data().into()).hello().session_id().is_some());
    socket.close(None).unwrap();
    assert!(
        matches!(socket.read().unwrap(), Message::Close(Some(close)) if close.code == CloseCode::Normal)
    );
}

#[test]
fn each_response_is_one_message_and_frames_may_be_cut_anywhere() {
    let server = Ws::start();
    let packets = [5, 50_000, 3 << 20, 0].map(|len| plex(&format!("//u/a//{len}"), noise(1, len)));
    packets.iter().for_each(|packet| server.ring0().store(packet));
    let mut session = Ws::anyone(&server);
    let requests: Vec<_> = packets
        .iter()
        .flat_map(|packet| session.request(Command::Get, crate::support::version(packet)))
        .collect();
    let (mut frame, mut bytes) =
        (Frame::message(requests, OpCode::Data(Data::Binary), true), Vec::new());
    frame.header_mut().mask = Some([1, 2, 3, 4]);
    frame.format(&mut bytes).unwrap();
    bytes.chunks(3).for_each(|piece| session.stream.socket.get_mut().write_all(piece).unwrap());
    for packet in &packets {
        assert!(session.stream.socket.read().unwrap().into_data() == packet.bytes());
    }
}

#[test]
fn bad_frames_close_with_their_code() {
    let server = Ws::start();
    let cases: [(&[u8], CloseCode); 10] = [
        (b"\x88\x81\0\0\0\0\x03", CloseCode::Protocol),
        (b"\x88\x82\0\0\0\0\x03\xed", CloseCode::Protocol),
        (b"\x88\x82\0\0\0\0\0\0", CloseCode::Protocol),
        (b"\x88\x83\0\0\0\0\x03\xe8\xff", CloseCode::Invalid),
        (b"\x88\x83\0\0\0\0\x0b\xb8a", CloseCode::Normal),
        (b"\x81\x81\0\0\0\0a", CloseCode::Unsupported),
        (b"\x82\x01a", CloseCode::Protocol),
        (b"\x80\x81\0\0\0\0a", CloseCode::Protocol),
        (b"\xc2\x81\0\0\0\0a", CloseCode::Protocol),
        (b"\x89\xfe\x01\x00\0\0\0\0", CloseCode::Protocol),
    ];
    for (bytes, code) in cases {
        let mut socket = server.ws().stream.socket;
        socket.get_mut().write_all(bytes).unwrap();
        assert!(
            matches!(socket.read().unwrap(), Message::Close(Some(close)) if close.code == code),
            "{bytes:?}"
        );
    }
}

#[test]
fn a_request_that_is_no_upgrade_gets_426() {
    let server = Ws::start();
    for request in
        ["GET / HTTP/1.1\r\n\r\n", "GET / HTTP/1.1\r\nUpgrade: websocket\r\n\r\n", "nonsense\n"]
    {
        let (mut stream, mut response) = (server.connect(Scheme::Ws), String::new());
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        assert!(response.starts_with("HTTP/1.1 426 "), "{response}");
        assert!(response.contains("\r\nDate: "), "{response}");
    }
}

#[test]
fn ws_and_http_share_a_port() {
    // An address of its own, so that no other test can take the port in between.
    let port = std::net::TcpListener::bind("127.0.0.77:0").unwrap().local_addr().unwrap().port();
    let vias = ["http", "ws"].map(|scheme| format!("{scheme}+127.0.0.77:{port}"));
    let server = Server::launch().binds(&[&vias[0], &vias[1]]).start();
    assert_eq!(server.vias().iter().map(ToString::to_string).collect::<Vec<_>>(), vias);
    assert_eq!(server.http().exchange(HELLO_REQUEST).hello().get("Command-Flow"), Some("message"));
    let session = Ws::anyone(&server);
    assert_eq!(
        values(session.hello(), "Transport"),
        [format!("http:{port} flow=message path=/hppr"), format!("ws:{port} flow=session")]
    );

    // A proxy sends the upgrade on any connection of its pool.
    let stream = server.connect(Scheme::Http);
    let mut http = Http::new(stream.try_clone().unwrap());
    for _ in 0..2 {
        http.send(&Http::request("Connection: keep-alive\r\n", HELLO_REQUEST));
        http.receive().reply().hello();
    }
    let (mut socket, _) = tungstenite::client("ws://localhost/", stream).unwrap();
    socket.send(Message::binary(HELLO_REQUEST)).unwrap();
    assert!(Reply(socket.read().unwrap().into_data().into()).hello().session_id().is_some());
}

#[test]
fn advertise_replaces_what_hello_names_and_tls_needs_a_certificate() {
    let server = Server::start_with(&[
        "--advertise",
        "wss+example.org",
        "--advertise",
        "https+example.org:8443,tcp+example.org",
    ]);
    let session = server.anyone();
    assert_eq!(
        values(session.hello(), "Transport"),
        [
            "tcp+example.org flow=session",
            "wss+example.org flow=session",
            "https+example.org:8443 flow=message path=/hppr"
        ]
    );
    assert!(Server::launch().binds(&["wss+127.0.0.1:0"]).fail().stderr.contains("--advertise"));
}
