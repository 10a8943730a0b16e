//! A relay between two Unix sockets that rewrites what the server says, holds it back or breaks.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use hppr::wire::SOCKET_FILE;
use memchr::memmem;
use tempfile::TempDir;

use super::Server;

#[derive(Default)]
struct State {
    is_honest: AtomicBool,
    is_dropped: AtomicBool,
    rewrites: AtomicUsize,
    requests: Mutex<Vec<u8>>,
    connections: Mutex<Vec<Arc<Connection>>>,
    /// Answers wait on the connections that have asked this.
    held: Mutex<Option<&'static str>>,
    held_count: AtomicUsize,
    /// A connection ends once it asks this.
    refused: Mutex<Option<&'static str>>,
}

struct Connection {
    client: UnixStream,
    requests: Mutex<Vec<u8>>,
}

impl Connection {
    fn has_asked(&self, text: &Mutex<Option<&str>>) -> bool {
        let text = *text.lock().unwrap();
        text.is_some_and(|text| {
            memmem::find(&self.requests.lock().unwrap(), text.as_bytes()).is_some()
        })
    }
}

pub struct Proxy {
    folder: TempDir,
    state: Arc<State>,
}

impl Proxy {
    pub fn to(server: &Server) -> Self {
        let proxy = Self::rewriting(server, "", "");
        proxy.stop_rewriting();
        proxy
    }

    /// Replaces `old` with `new`, which is as long, wherever one read from `server` holds it.
    pub fn rewriting(server: &Server, old: &'static str, new: &'static str) -> Self {
        let proxy = Self { folder: tempfile::tempdir().unwrap(), state: Arc::default() };
        let listener = UnixListener::bind(proxy.path()).unwrap();
        let (target, state) = (server.path().join(SOCKET_FILE), proxy.state.clone());
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if state.is_dropped.load(SeqCst) {
                    return;
                }
                let Ok(server) = UnixStream::connect(&target) else { continue };
                let (up, down) = (state.clone(), state.clone());
                let asking = Arc::new(Connection {
                    client: client.try_clone().unwrap(),
                    requests: Mutex::default(),
                });
                let answered = asking.clone();
                let mut connections = state.connections.lock().unwrap();
                connections.retain(|connection| Arc::strong_count(connection) > 1);
                connections.push(asking.clone());
                copy(&client, &server, move |bytes| {
                    up.requests.lock().unwrap().extend(&*bytes);
                    asking.requests.lock().unwrap().extend(&*bytes);
                    if asking.has_asked(&up.refused) {
                        let _ = asking.client.shutdown(Shutdown::Both);
                    }
                });
                copy(&server, &client, move |bytes| {
                    down.held_count.fetch_add(answered.has_asked(&down.held).into(), SeqCst);
                    while answered.has_asked(&down.held) && !down.is_dropped.load(SeqCst) {
                        thread::sleep(Duration::from_millis(2));
                    }
                    while !down.is_honest.load(SeqCst)
                        && let Some(at) = memmem::find(bytes, old.as_bytes())
                    {
                        bytes[at..at + old.len()].copy_from_slice(new.as_bytes());
                        down.rewrites.fetch_add(1, SeqCst);
                    }
                });
            }
        });
        proxy
    }

    fn path(&self) -> PathBuf {
        self.folder.path().join("proxy.sock")
    }

    pub fn via(&self) -> String {
        format!("unix+{}", self.path().display())
    }

    pub fn rewrites(&self) -> usize {
        self.state.rewrites.load(SeqCst)
    }

    pub fn stop_rewriting(&self) {
        self.state.is_honest.store(true, SeqCst);
    }

    /// Whether any client has sent `text`.
    pub fn has_carried(&self, text: &str) -> bool {
        self.count(text) > 0
    }

    /// How often clients have sent `text`.
    pub fn count(&self, text: &str) -> usize {
        memmem::find_iter(&self.state.requests.lock().unwrap(), text.as_bytes()).count()
    }

    pub fn sent_bytes(&self) -> usize {
        self.state.requests.lock().unwrap().len()
    }

    /// Holds back the answers on each connection that has sent `text`, until it is `None`.
    pub fn hold(&self, text: Option<&'static str>) {
        *self.state.held.lock().unwrap() = text;
    }

    pub fn has_held_an_answer(&self) -> bool {
        self.state.held_count.load(SeqCst) > 0
    }

    /// Ends each connection that has sent `text` or sends it, until it is `None`.
    pub fn refuse(&self, text: Option<&'static str>) {
        *self.state.refused.lock().unwrap() = text;
        let connections = self.state.connections.lock().unwrap();
        for connection in connections.iter().filter(|it| it.has_asked(&self.state.refused)) {
            let _ = connection.client.shutdown(Shutdown::Both);
        }
    }

    pub fn break_connections(&self) {
        self.refuse(Some(""));
        self.refuse(None);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.is_dropped.store(true, SeqCst);
        // This wakes the accepting thread.
        let _ = UnixStream::connect(self.path());
    }
}

fn copy(from: &UnixStream, to: &UnixStream, mut visit: impl FnMut(&mut [u8]) + Send + 'static) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 20];
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            visit(&mut buffer[..len]);
            if to.write_all(&buffer[..len]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}
