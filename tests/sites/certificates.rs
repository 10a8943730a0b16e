//! An authority for tests, its certificates, and a server that has them.

use std::fs;
use std::net::TcpStream;
use std::path::PathBuf;
use std::sync::Arc;

use hppr::wire::Scheme;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

use crate::site::{HOST, SITE};
use crate::support::{Launch, Server};

pub type TlsStream = StreamOwned<ClientConnection, TcpStream>;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "hppr's tests");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, folder: tempfile::tempdir().unwrap() };
        fs::write(authority.path("ca.pem"), authority.issuer.pem()).unwrap();
        authority
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes `FILE.pem` and `FILE.key`.
    pub fn issue(&self, file: &str, names: &[&str]) -> CertificateDer<'static> {
        let (names, key) =
            (Vec::from_iter(names.iter().map(|&it| it.into())), KeyPair::generate().unwrap());
        let mut params = CertificateParams::new(names).unwrap();
        params.use_authority_key_identifier_extension = true;
        let certificate = params.signed_by(&key, &self.issuer).unwrap();
        fs::write(self.path(&format!("{file}.pem")), certificate.pem()).unwrap();
        fs::write(self.path(&format!("{file}.key")), key.serialize_pem()).unwrap();
        certificate.der().clone()
    }

    pub fn flags(&self, file: &str) -> [String; 2] {
        [("cert", "pem"), ("key", "key")]
            .map(|(flag, ending)| format!("--tls-{flag}={}.{ending}", self.path(file).display()))
    }

    /// A server of the site, with one certificate.
    pub fn launch(&self, flags: &[&str]) -> Launch {
        self.issue("site", &[HOST, "localhost", "127.0.0.1"]);
        let [certificate, key] = self.flags("site");
        let binds = ["tcp+127.0.0.1:0", "http+127.0.0.1:0", "https+127.0.0.1:0", "wss+127.0.0.1:0"];
        Server::launch().binds(&binds).args(&[&[SITE, &certificate, &key], flags].concat())
    }

    pub fn client_config(&self, protocols: &[&str]) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        #[allow(deprecated)]
        let mut provider = rustls::crypto::ring::default_provider();
        // As in a browser.
        provider.kx_groups.sort_by_key(|group| group.name() != rustls::NamedGroup::X25519);
        let builder = ClientConfig::builder_with_provider(provider.into());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = protocols.iter().map(|&name| name.into()).collect();
        config.into()
    }

    pub fn connect(&self, server: &Server, name: &str, protocols: &[&str]) -> TlsStream {
        connect_with(self.client_config(protocols), server, name)
    }
}

pub fn connect_with(config: Arc<ClientConfig>, server: &Server, name: &str) -> TlsStream {
    let connection = ClientConnection::new(config, ServerName::try_from(name.to_owned()).unwrap());
    let mut stream = StreamOwned::new(connection.unwrap(), server.connect(Scheme::Https));
    stream.conn.complete_io(&mut stream.sock).unwrap();
    stream
}
