//! The files with which certbot and its like prove that a name is this server's.

use std::cell::Cell;
use std::fs::OpenOptions;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::rc::Rc;

use super::response::{NOT_FOUND, Response};
use crate::runtime::{spawn, unblock};
use crate::server::settings::{Settings, is_label};
use crate::wire::RefusalKind::{Busy, Internal};

pub(crate) const CHALLENGE_PATH: &str = "/.well-known/acme-challenge/";
const MAX_TOKEN_BYTES: usize = 255;
const MAX_FILE_BYTES: u64 = 16 << 10;
/// The threads that read them also close segments.
const MAX_READS: usize = 16;

#[derive(Default)]
pub(crate) struct Challenges {
    read_count: Rc<Cell<usize>>,
}

impl Challenges {
    pub(crate) async fn answer(&self, settings: &Settings, token: &str) -> Response {
        let missing = || Response::text(NOT_FOUND, "There is no such challenge.");
        let is_token = is_label(token) && token.len() <= MAX_TOKEN_BYTES;
        let Some(webroot) = settings.acme_webroot.as_ref().filter(|_| is_token) else {
            return missing();
        };
        if self.read_count.get() >= MAX_READS {
            return Response::fault(&Busy.because("too many challenges are being read"));
        }
        let (path, count) =
            (webroot.join(&CHALLENGE_PATH[1..]).join(token), self.read_count.clone());
        count.update(|count| count + 1);
        // It counts until it is over, also if its client leaves.
        let reading = spawn(async move {
            let bytes = unblock(move || read(&path)).await;
            count.update(|count| count - 1);
            bytes
        });
        match reading.detach().await.unwrap_or(Err(io::ErrorKind::Interrupted.into())) {
            Ok(bytes) => Response::plain("200 OK", bytes),
            Err(error) if error.kind() == io::ErrorKind::NotFound => missing(),
            Err(error) => {
                tracing::warn!(
                    "cannot read the challenge {token} in {}: {error}",
                    webroot.display()
                );
                Response::fault(&Internal.because("the challenge cannot be read"))
            }
        }
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let file = OpenOptions::new()
        .read(true)
        .custom_flags(libc::O_NONBLOCK | libc::O_NOFOLLOW)
        .open(path)?;
    let (found, mut bytes) = (file.metadata()?, Vec::new());
    if !found.is_file() || found.len() > MAX_FILE_BYTES {
        return Err(io::Error::other("it is no regular file of up to 16 KiB"));
    }
    file.take(MAX_FILE_BYTES).read_to_end(&mut bytes).map(|_| bytes)
}
