//! TLS around a byte stream.

use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::kx_group::{SECP256R1, SECP384R1, X25519};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use super::Endpoint;
use super::stream::{ByteStream, moved};
use crate::client::Error;

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots.into()
});

/// A client sends a key for the first group. Any that a server prefers to that costs a round trip.
pub(crate) fn tls_provider() -> CryptoProvider {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, and builds quickly")]
    let provider = rustls::crypto::ring::default_provider();
    CryptoProvider { kx_groups: vec![X25519, SECP256R1, SECP384R1], ..provider }
}

/// The certificates in a PEM file, of which there must be at least one.
pub(crate) fn read_ca_file(path: &Path) -> Result<RootCertStore, Error> {
    let read = || {
        let (pem, mut roots) = (std::fs::read(path)?, RootCertStore::empty());
        for certificate in CertificateDer::pem_slice_iter(&pem) {
            roots.add(certificate.map_err(io::Error::other)?).map_err(io::Error::other)?;
        }
        if roots.is_empty() {
            return Err(io::Error::other("it holds no certificate in PEM form"));
        }
        Ok(roots)
    };
    read().map_err(Error::file(path))
}

struct Tls {
    inner: Box<dyn ByteStream>,
    connection: ClientConnection,
    endpoint: Endpoint,
    /// How many of the caller's bytes are encrypted. They count as written once they are all out.
    taken: usize,
}

pub(super) fn wrap(
    endpoint: &Endpoint,
    inner: Box<dyn ByteStream>,
) -> Result<Box<dyn ByteStream>, Error> {
    let roots = match &endpoint.ca_file {
        Some(path) => read_ca_file(path)?.into(),
        None => SYSTEM_ROOTS.clone(),
    };
    let connection = start(endpoint, roots).map_err(|cause| endpoint.unreachable(cause))?;
    Ok(Box::new(Tls { inner, connection, endpoint: endpoint.clone(), taken: 0 }))
}

fn start(endpoint: &Endpoint, roots: Arc<RootCertStore>) -> io::Result<ClientConnection> {
    let host = endpoint.via.host_and_port().map_or("", |(host, _)| host);
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    let config = ClientConfig::builder_with_provider(tls_provider().into())
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .with_root_certificates(roots)
        .with_no_client_auth();
    ClientConnection::new(config.into(), name).map_err(io::Error::other)
}

impl Tls {
    /// `None` until the handshake is over.
    fn drive_handshake(&mut self, wait: Duration) -> io::Result<Option<()>> {
        if self.flush(wait)?.is_none() {
            return Ok(None);
        }
        if !self.connection.is_handshaking() {
            return Ok(Some(()));
        }
        if self.fill(wait)? == Some(0) {
            return Err(io::Error::other("the server closed it during the TLS handshake"));
        }
        Ok(None)
    }

    fn fill(&mut self, wait: Duration) -> io::Result<Option<usize>> {
        let count = moved(self.connection.read_tls(&mut TimedIo(&mut *self.inner, wait)))?;
        self.connection
            .process_new_packets()
            .map_err(|error| io::Error::new(ErrorKind::InvalidData, format!("TLS: {error}")))?;
        Ok(count)
    }

    /// `None` while some output is left.
    fn flush(&mut self, mut wait: Duration) -> io::Result<Option<()>> {
        while self.connection.wants_write() {
            let mut stream = TimedIo(&mut *self.inner, std::mem::take(&mut wait));
            if moved(self.connection.write_tls(&mut stream))?.is_none() {
                return Ok(None);
            }
        }
        Ok(Some(()))
    }
}

impl ByteStream for Tls {
    fn shake_hands(&mut self, wait: Duration) -> Result<Option<()>, Error> {
        self.drive_handshake(wait).map_err(|cause| self.endpoint.unreachable(cause))
    }

    fn read(&mut self, buffer: &mut [u8], wait: Duration) -> io::Result<Option<usize>> {
        // Long enough to take in a record that is there already.
        let (started, longest) = (Instant::now(), wait.max(Duration::from_millis(100)));
        loop {
            if let Some(count) = moved(self.connection.reader().read(buffer))? {
                return Ok(Some(count));
            }
            if started.elapsed() > longest || self.fill(wait)?.is_none() {
                return Ok(None);
            }
        }
    }

    fn write(&mut self, bytes: &[u8], wait: Duration) -> io::Result<Option<usize>> {
        if self.taken == 0 {
            self.taken = self.connection.writer().write(bytes)?;
        }
        Ok(self.flush(wait)?.map(|()| std::mem::take(&mut self.taken)))
    }

    fn finish_writing(&mut self, wait: Duration) -> io::Result<Option<()>> {
        self.connection.send_close_notify();
        self.flush(wait)
    }
}

/// A stream as rustls expects it, with the longest wait for each call.
struct TimedIo<'s>(&'s mut dyn ByteStream, Duration);

impl Read for TimedIo<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer, self.1)?.ok_or(ErrorKind::WouldBlock.into())
    }
}

impl Write for TimedIo<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes, self.1)?.ok_or(ErrorKind::WouldBlock.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
