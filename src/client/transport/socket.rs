//! TCP and Unix sockets as byte streams.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
#[cfg(unix)]
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use super::Endpoint;
use super::stream::{ByteStream, moved};
use crate::client::Error;

/// A socket with its present settings, so that only a change costs a system call.
struct Socket<S> {
    inner: S,
    nonblocking: bool,
    timeout: Duration,
}

impl<S> Socket<S> {
    fn new(inner: S) -> Box<Self> {
        Box::new(Self { inner, nonblocking: false, timeout: Duration::ZERO })
    }
}

macro_rules! socket_stream {
    ($socket:ty) => {
        impl Socket<$socket> {
            fn set_wait(&mut self, wait: Duration) -> io::Result<()> {
                if self.nonblocking != wait.is_zero() {
                    self.inner.set_nonblocking(wait.is_zero())?;
                    self.nonblocking = wait.is_zero();
                }
                if !wait.is_zero() && self.timeout != wait {
                    self.inner.set_read_timeout(Some(wait))?;
                    self.inner.set_write_timeout(Some(wait))?;
                    self.timeout = wait;
                }
                Ok(())
            }
        }

        impl ByteStream for Socket<$socket> {
            fn read(&mut self, buffer: &mut [u8], wait: Duration) -> io::Result<Option<usize>> {
                self.set_wait(wait)?;
                moved(self.inner.read(buffer))
            }

            fn write(&mut self, bytes: &[u8], wait: Duration) -> io::Result<Option<usize>> {
                self.set_wait(wait)?;
                match self.inner.write(bytes) {
                    Ok(0) => Err(ErrorKind::WriteZero.into()),
                    result => moved(result),
                }
            }

            fn finish_writing(&mut self, _: Duration) -> io::Result<Option<()>> {
                self.inner.shutdown(std::net::Shutdown::Write).map(Some)
            }
        }
    };
}

socket_stream!(TcpStream);
#[cfg(unix)]
socket_stream!(UnixStream);

pub(super) fn open_tcp(endpoint: &Endpoint) -> Result<Box<dyn ByteStream>, Error> {
    Ok(endpoint.first_answering(|address| {
        let stream = TcpStream::connect_timeout(&address, endpoint.timeout)?;
        stream.set_nodelay(true)?;
        Ok(Socket::new(stream))
    })?)
}

#[cfg(unix)]
pub(super) fn open_unix(path: &Path) -> io::Result<Box<dyn ByteStream>> {
    Ok(Socket::new(connect_unix(path)?))
}

#[cfg(unix)]
pub(crate) fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    use std::os::fd::AsRawFd;

    let too_long = match UnixStream::connect(path) {
        Err(error) if error.kind() == ErrorKind::InvalidInput => error,
        result => return result,
    };
    // A socket address holds about 100 bytes. An open folder has a short name where /proc exists.
    let descriptors = Path::new("/proc/self/fd");
    let (Some(folder), Some(name), true) = (path.parent(), path.file_name(), descriptors.is_dir())
    else {
        return Err(too_long);
    };
    let folder = std::fs::File::open(folder)?;
    let short_path = descriptors.join(folder.as_raw_fd().to_string()).join(name);
    UnixStream::connect(short_path)
}

#[cfg(not(unix))]
pub(super) fn open_unix(_: &Path) -> io::Result<Box<dyn ByteStream>> {
    Err(io::Error::new(ErrorKind::Unsupported, "this system has no Unix sockets"))
}
