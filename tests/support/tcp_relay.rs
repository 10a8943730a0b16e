//! A link to a TCP server that can be cut. What was sent meanwhile arrives once it is mended.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

pub struct TcpRelay {
    pub address: SocketAddr,
    is_cut: Arc<AtomicBool>,
}

fn copy(from: &TcpStream, to: &TcpStream, is_cut: Weak<AtomicBool>) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            while is_cut.upgrade().is_some_and(|is_cut| is_cut.load(SeqCst)) {
                thread::sleep(Duration::from_millis(2));
            }
            if to.write_all(&buffer[..len]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Write);
    });
}

impl TcpRelay {
    pub fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { address: listener.local_addr().unwrap(), is_cut: Arc::default() };
        let is_cut = Arc::downgrade(&relay.is_cut);
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| is_cut.strong_count() > 0) {
                let Ok(server) = TcpStream::connect(target) else { continue };
                copy(&client, &server, is_cut.clone());
                copy(&server, &client, is_cut.clone());
            }
        });
        relay
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.store(is_cut, SeqCst);
    }
}

impl Drop for TcpRelay {
    fn drop(&mut self) {
        // The accepting thread wakes, and finds that the relay has gone.
        self.is_cut = Arc::default();
        let _ = TcpStream::connect(self.address);
    }
}
