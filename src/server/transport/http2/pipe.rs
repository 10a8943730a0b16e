//! Between `h2`, which polls, and a link, which waits.

use std::cell::RefCell;
use std::future::{pending, poll_fn};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use futures_lite::FutureExt;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::runtime::Pace;
use crate::server::connection::{Connection, End, Link};

const READ_BYTES: usize = 16 << 10;
const MAX_OUTPUT_BYTES: usize = 112 << 10;

#[derive(Default)]
struct Buffers {
    input: Vec<u8>,
    used: usize,
    output: Vec<u8>,
}

/// It wakes nobody, since [`Pipe::wait`] polls again after each read and write.
#[derive(Default, Clone)]
pub(super) struct Pipe(Rc<RefCell<Buffers>>);

impl Pipe {
    /// If not, `h2` may have more to write.
    pub(super) fn has_room(&self) -> bool {
        self.0.borrow().output.len() < MAX_OUTPUT_BYTES
    }

    pub(super) fn has_input(&self) -> bool {
        !self.0.borrow().input.is_empty()
    }

    /// Polls `work` and reads for it, until it is ready or has something to write.
    pub(super) async fn wait<T>(
        &self,
        link: &impl Link,
        pace: &mut Pace,
        mut work: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Result<Option<T>, End> {
        loop {
            pace.step().await;
            let (had_input, mut arrived, mut has_waited) = (self.has_input(), Vec::new(), false);
            let reading = async {
                if had_input {
                    pending().await
                } else {
                    Err(link.read(&mut arrived, READ_BYTES).await)
                }
            };
            let working = poll_fn(|context| match work(context) {
                Poll::Ready(outcome) => Poll::Ready(Ok(Some(outcome))),
                _ if !self.0.borrow().output.is_empty() || had_input != self.has_input() => {
                    Poll::Ready(Ok(None))
                }
                _ => {
                    has_waited = true;
                    Poll::Pending
                }
            });
            let event = reading.or(working).await;
            if has_waited {
                *pace = Pace::start();
            }
            match event {
                Ok(outcome) => return Ok(outcome),
                Err(Ok(0)) => return Err(End::Closed),
                Err(Err(error)) => return Err(error.into()),
                Err(_) => self.0.borrow_mut().input = arrived,
            }
        }
    }

    pub(super) async fn flush(&self, connection: &mut Connection<impl Link>) -> io::Result<()> {
        connection.output.buffer = std::mem::take(&mut self.0.borrow_mut().output);
        connection.output.flush(&connection.link).await
    }
}

impl AsyncRead for Pipe {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Buffers { input, used, .. } = &mut *self.0.borrow_mut();
        if input.is_empty() {
            return Poll::Pending;
        }
        let len = out.remaining().min(input.len() - *used);
        out.put_slice(&input[*used..][..len]);
        *used += len;
        if *used == input.len() {
            (*input, *used) = (Vec::new(), 0);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let output = &mut self.0.borrow_mut().output;
        if output.len() >= MAX_OUTPUT_BYTES {
            return Poll::Pending;
        }
        let len = parts.iter().map(|part| part.len()).sum();
        // It grows fourfold, since each step copies all of it.
        if output.capacity() - output.len() < len {
            output.reserve_exact(len.max((3 * output.len()).min(MAX_OUTPUT_BYTES)));
        }
        parts.iter().for_each(|part| output.extend_from_slice(part));
        Poll::Ready(Ok(len))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
