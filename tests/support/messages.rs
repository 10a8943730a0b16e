//! The message flow, over HTTP and UDP.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};

use hppr::wire::{Command, Envelope};

use super::{PATIENCE, Reply, key};

/// A request in the public message envelope.
pub fn message(command: Command, argument: impl AsRef<[u8]>) -> Vec<u8> {
    Envelope::Message.request(command, argument.as_ref(), &key("passer-by")).unwrap()
}

#[derive(Debug)]
pub struct HttpResponse {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Reply,
}

impl HttpResponse {
    pub fn header(&self, name: &str) -> Option<&str> {
        let found = self.headers.iter().find(|header| header.0.eq_ignore_ascii_case(name));
        found.map(|header| header.1.as_str())
    }

    /// The HPPR response inside.
    #[track_caller]
    pub fn reply(self) -> Reply {
        assert_eq!(self.status, 200, "{self:?}");
        assert_eq!(self.header("Content-Type"), Some("protocol/hppr"));
        self.body
    }
}

/// One HTTP connection.
pub struct Http<S = TcpStream>(BufReader<S>);

impl Http {
    /// A well-formed POST. Each of the further header `lines` ends in CRLF.
    pub fn request(lines: &str, body: &[u8]) -> Vec<u8> {
        let head = format!(
            "POST /hppr HTTP/1.1\r\nHost: localhost\r\nContent-Type: protocol/hppr\r\n\
             Content-Length: {}\r\n{lines}\r\n",
            body.len()
        );
        [head.as_bytes(), body].concat()
    }
}

impl<S: Read + Write> Http<S> {
    pub fn new(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    #[track_caller]
    pub fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    #[track_caller]
    fn line(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        line.strip_suffix("\r\n").expect("the response's head is cut short").into()
    }

    #[track_caller]
    pub fn receive_head(&mut self) -> HttpResponse {
        let status = self.line().strip_prefix("HTTP/1.1 ").unwrap()[..3].parse().unwrap();
        let mut response = HttpResponse { status, headers: Vec::new(), body: Reply(Vec::new()) };
        while let Some((name, value)) = self.line().split_once(':') {
            response.headers.push((name.into(), value.trim().into()));
        }
        response
    }

    #[track_caller]
    pub fn receive(&mut self) -> HttpResponse {
        let mut response = self.receive_head();
        if !matches!(response.status, 100 | 204 | 304) {
            response.body.0 = vec![0; response.header("Content-Length").unwrap().parse().unwrap()];
            self.0.read_exact(&mut response.body.0).unwrap();
        }
        response
    }

    /// Sends a request without a body. Each of the further header `lines` ends in CRLF.
    #[track_caller]
    pub fn ask(&mut self, method: &str, host: &str, path: &str, lines: &str) -> HttpResponse {
        self.send(format!("{method} {path} HTTP/1.1\r\nHost: {host}\r\n{lines}\r\n").as_bytes());
        if method == "HEAD" { self.receive_head() } else { self.receive() }
    }

    /// Everything until the server closes the connection.
    #[track_caller]
    pub fn rest(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.0.read_to_end(&mut bytes).unwrap();
        bytes
    }

    /// Posts one packet, without asking to keep the connection.
    #[track_caller]
    pub fn exchange(&mut self, packet: &[u8]) -> Reply {
        self.send(&Http::request("", packet));
        self.receive().reply()
    }

    #[track_caller]
    pub fn call(&mut self, command: Command, argument: impl AsRef<[u8]>) -> Reply {
        self.exchange(&message(command, argument))
    }

    /// The server closes the connection without another byte.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        match self.0.read(&mut [0]) {
            Ok(len) => assert_eq!(len, 0, "more bytes came"),
            Err(error) => assert_eq!(error.kind(), ErrorKind::ConnectionReset),
        }
    }
}

/// A socket that takes datagrams from the server's address only.
pub struct Udp(UdpSocket);

impl Udp {
    pub fn new(server: SocketAddr) -> Self {
        let socket =
            UdpSocket::bind(if server.is_ipv4() { "127.0.0.1:0" } else { "[::1]:0" }).unwrap();
        socket.connect(server).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    #[track_caller]
    pub fn send(&self, datagram: &[u8]) {
        self.0.send(datagram).unwrap();
    }

    #[track_caller]
    pub fn receive(&self) -> Reply {
        let mut buffer = vec![0; 1 << 16];
        let len = self.0.recv(&mut buffer).expect("no datagram came");
        buffer.truncate(len);
        Reply(buffer)
    }

    #[track_caller]
    pub fn exchange(&self, datagram: &[u8]) -> Reply {
        self.send(datagram);
        self.receive()
    }

    #[track_caller]
    pub fn call(&self, command: Command, argument: impl AsRef<[u8]>) -> Reply {
        self.exchange(&message(command, argument))
    }
}
