//! The session flow, over any byte stream.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use hppr::packet::{Framer, Packet};
use hppr::sign::SecretKey;
use hppr::wire::{Command, Envelope, HELLO_REQUEST, Hello, IfTip};

use super::{PATIENCE, Reply, hashes};

/// Whom a session's requests act as.
#[derive(Debug, Clone)]
pub enum Identity {
    Ring1(String, SecretKey),
    Ring2(String, SecretKey),
}

impl Identity {
    pub fn anyone() -> Self {
        Self::ring1("anyone", SecretKey::generate())
    }

    pub fn ring1(name: &str, key: SecretKey) -> Self {
        Self::Ring1(name.into(), key)
    }

    pub fn ring2(group: &str, key: SecretKey) -> Self {
        Self::Ring2(group.into(), key)
    }
}

/// One connection. Any failure of the stream fails the test.
pub struct Session<S> {
    pub stream: S,
    pub identity: Identity,
    hello: Option<Hello>,
    received: Vec<u8>,
}

impl Session<UnixStream> {
    pub fn unix(path: &Path) -> Self {
        let stream = UnixStream::connect(path).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self::new(stream)
    }
}

impl<S: Read + Write> Session<S> {
    /// Takes a stream that has time-outs, and sends nothing yet.
    pub fn new(stream: S) -> Self {
        Self { stream, identity: Identity::anyone(), hello: None, received: Vec::new() }
    }

    /// Says HELLO, and acts as `identity` from then on.
    pub fn login(self, identity: Identity) -> Self {
        self.try_login(identity).expect("the server closed the connection")
    }

    /// As [`Self::login`], or `None` if the connection ends first.
    pub fn try_login(mut self, identity: Identity) -> Option<Self> {
        self.send(HELLO_REQUEST);
        self.hello = Some(self.try_receive()?.hello());
        self.identity = identity;
        Some(self)
    }

    /// What the server answered at [`Self::login`].
    pub fn hello(&self) -> &Hello {
        self.hello.as_ref().expect("the session has not said HELLO")
    }

    /// The bytes of a request for this session.
    pub fn request(&self, command: Command, argument: impl AsRef<[u8]>) -> Vec<u8> {
        let (envelope, key) = self.envelope();
        envelope.request(command, argument.as_ref(), key).unwrap()
    }

    /// As [`Self::request`], with an `If-Tip` header.
    pub fn request_if(
        &self,
        command: Command,
        argument: impl AsRef<[u8]>,
        if_tip: IfTip,
    ) -> Vec<u8> {
        let (envelope, key) = self.envelope();
        envelope.request_if(command, argument.as_ref(), if_tip, key).unwrap()
    }

    fn envelope(&self) -> (Envelope<'_>, &SecretKey) {
        let (repo, session) = (self.hello().repo_name(), self.hello().session_id().unwrap());
        match &self.identity {
            Identity::Ring1(name, key) => (Envelope::Ring1 { repo, name, session }, key),
            Identity::Ring2(group, key) => (Envelope::Ring2 { repo, group, session }, key),
        }
    }

    #[track_caller]
    pub fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
        self.stream.flush().unwrap();
    }

    /// The next response, or `None` if the server closed the connection first.
    #[track_caller]
    pub fn try_receive(&mut self) -> Option<Reply> {
        let mut framer = Framer::default();
        let len = loop {
            match framer.advance(&self.received).unwrap() {
                Some(frame) => break frame.total_len(),
                None => self.fill()?,
            }
        };
        self.take(len).map(Reply)
    }

    /// The next `len` bytes, which stay unread. `None` if the connection ends first.
    #[track_caller]
    pub fn peek(&mut self, len: usize) -> Option<&[u8]> {
        while self.received.len() < len {
            self.fill()?;
        }
        Some(&self.received[..len])
    }

    /// The next `len` bytes. `None` if the connection ends first.
    #[track_caller]
    pub fn take(&mut self, len: usize) -> Option<Vec<u8>> {
        self.peek(len)?;
        let rest = self.received.split_off(len);
        Some(std::mem::replace(&mut self.received, rest))
    }

    /// All that comes until the connection ends.
    #[track_caller]
    pub fn rest(&mut self) -> Vec<u8> {
        while self.fill().is_some() {}
        std::mem::take(&mut self.received)
    }

    /// The next line without its LF. `None` if the connection ends first.
    #[track_caller]
    pub fn raw_line(&mut self) -> Option<String> {
        loop {
            if let Some(end) = memchr::memchr(b'\n', &self.received) {
                let line = String::from_utf8(self.received[..end].to_vec()).unwrap();
                self.received.drain(..=end);
                return Some(line);
            }
            self.fill()?;
        }
    }

    #[track_caller]
    fn fill(&mut self) -> Option<()> {
        let mut buffer = [0; 64 << 10];
        match self.stream.read(&mut buffer) {
            Ok(0) => return None,
            Ok(len) => self.received.extend_from_slice(&buffer[..len]),
            Err(error) if error.kind() == ErrorKind::ConnectionReset => return None,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => panic!("no response came: {error}"),
        }
        Some(())
    }

    #[track_caller]
    pub fn receive(&mut self) -> Reply {
        self.try_receive().expect("the server closed the connection")
    }

    /// The server closes the connection without another byte.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        assert_eq!(self.try_receive(), None);
        assert_eq!(Reply(self.received.clone()), Reply(Vec::new()));
    }

    #[track_caller]
    pub fn exchange(&mut self, request: &[u8]) -> Reply {
        self.send(request);
        self.receive()
    }

    #[track_caller]
    pub fn call(&mut self, command: Command, argument: impl AsRef<[u8]>) -> Reply {
        self.exchange(&self.request(command, argument))
    }

    #[track_caller]
    pub fn get(&mut self, address: &str) -> Reply {
        self.call(Command::Get, address)
    }

    #[track_caller]
    pub fn list(&mut self, address: &str) -> Reply {
        self.call(Command::List, address)
    }

    #[track_caller]
    pub fn tips(&mut self, prefix: &str) -> Reply {
        self.call(Command::Tips, prefix)
    }

    #[track_caller]
    pub fn add(&mut self, input: impl AsRef<[u8]>) -> Reply {
        self.call(Command::Add, input)
    }

    #[track_caller]
    pub fn try_store(&mut self, packet: &Packet) -> Reply {
        self.call(Command::Store, packet.bytes())
    }

    /// Stores a packet, and expects its hashes back.
    #[track_caller]
    pub fn store(&mut self, packet: &Packet) {
        assert_eq!(self.try_store(packet).rows(), hashes(packet));
    }

    /// Runs ADD, and reads back the packet that it built.
    #[track_caller]
    pub fn added(&mut self, input: impl AsRef<[u8]>) -> Packet {
        let rows = self.add(input).rows();
        let packet = self.get(&format!("////{}", rows[0])).packet();
        assert_eq!(rows, hashes(&packet));
        packet
    }
}
