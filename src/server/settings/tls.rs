//! The certificates of the `https` and `wss` listeners.

use std::collections::HashMap;
use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use zeroize::Zeroizing;

use super::Settings;
use crate::client::tls_provider;
use crate::wire::{Scheme, Via};

const MAX_PEM_BYTES: u64 = 1 << 20;
pub(crate) const HTTP2: &[u8] = b"h2";

pub(crate) struct TlsConfigs {
    pub(crate) with_http2: Arc<ServerConfig>,
    /// For a port that has only WebSocket.
    pub(crate) http1_only: Arc<ServerConfig>,
}

#[derive(Debug, Default)]
struct Certificates {
    all: Vec<Arc<CertifiedKey>>,
    /// By a name in lower case, in which a wildcard keeps its `*`.
    by_name: HashMap<String, Vec<Arc<CertifiedKey>>>,
}

impl ResolvesServerCert for Certificates {
    /// The first for its name that the client can check, or else the first of all.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name =
            hello.server_name().filter(|_| self.all.len() > 1).map(|it| it.trim_end_matches('.'));
        let wildcard = name.and_then(|name| Some(format!("*.{}", name.split_once('.')?.1)));
        let named = name.into_iter().chain(wildcard.as_deref()).flat_map(|it| self.by_name.get(it));
        let is_usable =
            |it: &&Arc<CertifiedKey>| it.key.choose_scheme(hello.signature_schemes()).is_some();
        named.flatten().chain(&self.all).find(is_usable).cloned()
    }
}

impl Settings {
    /// Reads the certificates and keys anew. `None` if no listener needs any.
    pub(crate) fn tls_configs(&self) -> Result<Option<TlsConfigs>, String> {
        let is_https = |via: &Via| via.scheme() == Scheme::Https;
        if self.redirect_to_https
            && !self.bind.iter().map(|it| &it.via).chain(&self.advertise).any(is_https)
        {
            return Err("--redirect-to-https needs an https via in --bind or --advertise".into());
        }
        let listener = self
            .bind
            .iter()
            .map(|it| &it.via)
            .find(|via| is_https(via) || via.scheme() == Scheme::Wss);
        match (listener, self.tls_cert.len(), self.tls_key.len()) {
            (None, 0, 0) => Ok(None),
            (None, ..) => {
                Err("--tls-cert and --tls-key have no effect without an https or wss via \
                               in --bind, such as https+0.0.0.0:443"
                    .into())
            }
            (Some(via), 0, 0) => Err(format!(
                "{via} needs --tls-cert and --tls-key. Behind a proxy, bind ws or http and name the proxy with --advertise"
            )),
            (_, certificates, keys) if certificates != keys => Err(format!(
                "there are {certificates} of --tls-cert and {keys} of --tls-key. Give them in pairs"
            )),
            _ => self.load_certificates().map(Some),
        }
    }

    fn load_certificates(&self) -> Result<TlsConfigs, String> {
        let (mut provider, ticketer) = (tls_provider(), rustls::crypto::ring::Ticketer::new());
        // rustls would ask every browser to start again with this one.
        provider.kx_groups.retain(|group| group.name() != rustls::NamedGroup::secp384r1);
        let mut certificates = Certificates::default();
        for (chain_path, key_path) in self.tls_cert.iter().zip(&self.tls_key) {
            let (pair, names) = read_pair(chain_path, key_path, &provider)?;
            for name in names {
                certificates.by_name.entry(name).or_default().push(pair.clone());
            }
            certificates.all.push(pair);
        }
        let builder = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| error.to_string())?.with_no_client_auth();
        let mut config = builder.with_cert_resolver(Arc::new(certificates));
        // Tickets resume a session on any shard, with no table that they would share.
        config.ticketer = ticketer.map_err(|error| error.to_string())?;
        config.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        config.alpn_protocols = vec![b"http/1.1".into(), b"http/1.0".into()];
        let http1_only = Arc::new(config.clone());
        config.alpn_protocols.insert(0, HTTP2.into());
        Ok(TlsConfigs { with_http2: config.into(), http1_only })
    }
}

/// Without byte order marks and indentation, behind which a section would go unseen.
fn read_pem(path: &Path) -> std::io::Result<Zeroizing<String>> {
    let mut bytes = Zeroizing::new(Vec::new());
    File::open(path)?.take(MAX_PEM_BYTES).read_to_end(&mut bytes)?;
    let mut text = Zeroizing::new(String::with_capacity(bytes.len() + 1));
    for line in bytes.split(|byte| b"\r\n".contains(byte)).flat_map(str::from_utf8) {
        text.extend([line.trim_start_matches('\u{feff}').trim(), "\n"]);
    }
    Ok(text)
}

fn read_pair(
    chain_path: &Path,
    key_path: &Path,
    provider: &CryptoProvider,
) -> Result<(Arc<CertifiedKey>, Vec<String>), String> {
    let bad_chain = |fault: &dyn Display| format!("--tls-cert {}: {fault}", chain_path.display());
    let bad_key = |fault: &dyn Display| format!("--tls-key {}: {fault}", key_path.display());
    let text = read_pem(chain_path).map_err(|error| bad_chain(&error))?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let chain = chain.map_err(|_| bad_chain(&"its PEM is damaged or cut short"))?;
    let first = chain.first().ok_or_else(|| bad_chain(&"it holds no certificate in PEM form"))?;
    let parsed = webpki::EndEntityCert::try_from(first).map_err(|error| {
        bad_chain(&format_args!("its first certificate cannot be used: {error}"))
    })?;
    let names = parsed.valid_dns_names().map(str::to_ascii_lowercase).collect();

    let text = read_pem(key_path).map_err(|error| bad_key(&error))?;
    let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
        _ if text.contains("ENCRYPTED") => {
            bad_key(&"it has a passphrase. 'openssl pkey' takes that off")
        }
        pem::Error::NoItemsFound => bad_key(&"it holds no private key in PEM form"),
        // The error could quote a line of the key.
        _ => bad_key(&"its PEM is damaged or cut short"),
    })?;
    match CertifiedKey::from_der(chain, key, provider) {
        Ok(pair) => Ok((pair.into(), names)),
        Err(rustls::Error::InconsistentKeys(_)) => Err(bad_key(&format_args!(
            "it is not the key of the first certificate in {}",
            chain_path.display()
        ))),
        Err(_) => {
            Err(bad_key(&"it is none of RSA with 2048 to 4096 bits, P-256, P-384 and Ed25519"))
        }
    }
}
