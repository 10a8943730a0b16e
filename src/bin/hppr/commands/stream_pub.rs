use std::io::{self, Read};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use hppr::client::StreamOptions;
use hppr::packet::Prefix;

use crate::failure::Failure;
use crate::login::{Login, seconds};
use crate::packet_args::size;
use crate::{output, secret};

const READ_BYTES: usize = 256 << 10;
const READS_AHEAD: usize = 4;
/// How soon a lost server is noticed while the input is silent.
const CHECK_EVERY: Duration = Duration::from_secs(1);

/// Broadcast standard input as a live stream of sealed segments
#[derive(clap::Args)]
pub struct StreamPub {
    /// Such as //u/live//camera/
    prefix: Prefix,
    /// Seal with this key: '&.….H3', file:PATH, key:NAME or prompt:
    #[arg(short, long, value_name = "SECRET")]
    key: String,
    /// Close a segment at this size, in bytes or with K or M for KiB or MiB
    #[arg(long, value_name = "SIZE", default_value = "1M", value_parser = size)]
    segment_size: usize,
    /// Close a segment this long after its first byte
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    segment_time: Duration,
}

impl StreamPub {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        output::warn_of_api(self.prefix.as_str());
        let key = secret::key(&self.key)?;
        let mut options = StreamOptions::default();
        options.segment_bytes = self.segment_size;
        let mut publisher = login.connect()?.stream_pub(&self.prefix, key, &options)?;
        let input = read_in_background().map_err(Failure::at("standard input"))?;
        loop {
            let left = publisher.segment_age().map(|age| self.segment_time.saturating_sub(age));
            if left == Some(Duration::ZERO) {
                publisher.close_segment()?;
                continue;
            }
            match input.recv_timeout(left.unwrap_or(CHECK_EVERY).min(CHECK_EVERY)) {
                Ok(Ok(data)) => publisher.send(&data)?,
                Ok(Err(error)) => {
                    // What was read is good, and is kept.
                    publisher.finish()?;
                    return Err(Failure::at("standard input")(error));
                }
                Err(RecvTimeoutError::Timeout) => publisher.send(&[])?,
                Err(RecvTimeoutError::Disconnected) => return Ok(publisher.finish()?),
            }
        }
    }
}

/// A read of standard input has no time limit, so it gets a thread.
fn read_in_background() -> io::Result<Receiver<io::Result<Vec<u8>>>> {
    let (sender, receiver) = mpsc::sync_channel(READS_AHEAD);
    thread::Builder::new().spawn(move || {
        let (mut input, mut buffer) = (io::stdin().lock(), vec![0; READ_BYTES]);
        loop {
            let read = match input.read(&mut buffer) {
                Ok(0) => return,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result.map(|count| buffer[..count].to_vec()),
            };
            if sender.send(read).is_err() {
                return;
            }
        }
    })?;
    Ok(receiver)
}
