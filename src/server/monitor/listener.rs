//! A small HTTP server on a thread of its own, so that it answers while the shards are overloaded.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::Socket;

use super::pages::{MAX_HEAD_BYTES, respond};
use crate::runtime::{SocketFile, is_in_use, listen_at_path, once_released};
use crate::server::settings::Settings;
use crate::server::state::ServerState;

const STATUS_SOCKET_FILE: &str = "status.sock";
/// For each listener. One more closes the oldest, so idle callers cannot shut out a probe.
const MAX_CALLERS: usize = 64;
/// For a request and its response together.
const CALL_TIME: Duration = Duration::from_secs(5);
const SWEEP_TIME: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };
const ERROR_PAUSE: Duration = Duration::from_millis(20);

/// The monitor's sockets, bound but not yet served.
pub(in crate::server) struct Ports {
    sockets: Vec<Socket>,
    address: Option<SocketAddr>,
    file: SocketFile,
}

impl Ports {
    pub(in crate::server) fn bind(settings: &Settings) -> io::Result<Self> {
        let path = settings.path.join(STATUS_SOCKET_FILE);
        let (socket, file) = listen_at_path(&path, true).map_err(|error| {
            let path = path.display();
            io::Error::other(format!("cannot listen on {path}: {error}. Move away what is there"))
        })?;
        let mut ports = Self { sockets: vec![socket], address: None, file };
        if let Some(place) = &settings.metrics {
            let listener = once_released(is_in_use, || TcpListener::bind(place)).map_err(|error| {
                io::Error::other(format!(
                    "cannot listen on {place}: {error}. Choose a free port of this machine with --metrics"
                ))
            })?;
            listener.set_nonblocking(true)?;
            ports.address = Some(listener.local_addr()?);
            ports.sockets.push(listener.into());
        }
        Ok(ports)
    }

    pub(in crate::server) fn serve(self, server: Arc<ServerState>) -> io::Result<Monitor> {
        let (keep_running, stop) = UnixStream::pair()?;
        let Self { sockets, address, file } = self;
        let thread = std::thread::Builder::new()
            .name("hpprd-monitor".into())
            .spawn(move || run(sockets, &stop, &server))?;
        Ok(Monitor { address, thread, keep_running, _file: file })
    }
}

pub(in crate::server) struct Monitor {
    /// That of `--metrics`, with its real port.
    pub(in crate::server) address: Option<SocketAddr>,
    thread: JoinHandle<()>,
    /// The thread ends when this is closed.
    keep_running: UnixStream,
    _file: SocketFile,
}

impl Monitor {
    pub(in crate::server) fn stop(self) {
        drop(self.keep_running);
        let _ = self.thread.join();
    }
}

fn run(sockets: Vec<Socket>, stop: &UnixStream, server: &ServerState) {
    let mut ports: Vec<_> = sockets.into_iter().map(|it| (it, VecDeque::<Caller>::new())).collect();
    loop {
        let mut awaited = vec![PollFd::new(stop, PollFlags::IN)];
        for (listener, callers) in &ports {
            awaited.push(PollFd::new(listener, PollFlags::IN));
            awaited.extend(callers.iter().map(|it| PollFd::new(&it.socket, it.interest())));
        }
        if poll(&mut awaited, Some(&SWEEP_TIME)).is_err() {
            std::thread::sleep(ERROR_PAUSE);
        }
        if !awaited[0].revents().is_empty() {
            return;
        }
        for (listener, callers) in &mut ports {
            match Caller::accept(listener) {
                Ok(caller) => {
                    if callers.len() == MAX_CALLERS {
                        callers.pop_front();
                    }
                    callers.push_back(caller);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // Without a free descriptor, the listener stays ready.
                Err(_) => std::thread::sleep(ERROR_PAUSE),
            }
            callers.retain_mut(|caller| {
                let must_wait =
                    caller.advance(server).is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
                must_wait && Instant::now() < caller.deadline
            });
        }
    }
}

struct Caller {
    socket: Socket,
    deadline: Instant,
    stage: Stage,
}

enum Stage {
    Reading(Vec<u8>),
    /// With what is still to be sent.
    Writing(Vec<u8>),
    /// Closing with unread input would reset the connection, and could lose the response.
    Lingering,
}

impl Caller {
    fn accept(listener: &Socket) -> io::Result<Self> {
        let (socket, _) = listener.accept()?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, deadline: Instant::now() + CALL_TIME, stage: Stage::Reading(Vec::new()) })
    }

    fn interest(&self) -> PollFlags {
        if matches!(self.stage, Stage::Writing(_)) { PollFlags::OUT } else { PollFlags::IN }
    }

    /// Goes on until the call is over, or fails with `WouldBlock`.
    fn advance(&mut self, server: &ServerState) -> io::Result<()> {
        let mut buffer = [0; MAX_HEAD_BYTES];
        loop {
            match &mut self.stage {
                Stage::Reading(request) => {
                    match self.socket.read(&mut buffer[request.len()..])? {
                        0 => return Ok(()),
                        len => request.extend_from_slice(&buffer[request.len()..][..len]),
                    }
                    if let Some(response) = respond(request, server) {
                        self.stage = Stage::Writing(response);
                    }
                }
                Stage::Writing(rest) => {
                    rest.drain(..self.socket.send_with_flags(rest, libc::MSG_NOSIGNAL)?);
                    if rest.is_empty() {
                        self.socket.shutdown(Shutdown::Write)?;
                        self.stage = Stage::Lingering;
                    }
                }
                // One read a turn, so that a caller who keeps sending holds up nobody.
                Stage::Lingering if self.socket.read(&mut buffer)? == 0 => return Ok(()),
                Stage::Lingering => return Err(ErrorKind::WouldBlock.into()),
            }
        }
    }
}
