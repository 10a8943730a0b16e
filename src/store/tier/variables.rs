//! Reads the `AWS_` variables. object_store panics on some values, so they are checked first.

use std::time::Duration;

use object_store::ClientConfigKey as ClientKey;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};

use super::bucket::BucketAddress;

/// How the bucket is reached.
pub(super) struct Access {
    pub(super) builder: AmazonS3Builder,
    /// How long the store may be silent.
    pub(super) silence_limit: Duration,
}

fn check_url(text: &str) -> Result<reqwest::Url, &'static str> {
    let url = reqwest::Url::parse(text).ok().filter(|url| {
        text.parse::<tungstenite::http::Uri>().is_ok_and(|uri| uri.host().is_some())
            && matches!(url.scheme(), "http" | "https")
            && url.query().or(url.fragment()).is_none()
    });
    url.ok_or("must be an address such as https://s3.example.org or http://minio:9000")
}

/// The error follows the variable's name, and never quotes its value.
fn check(key: Key, value: &str) -> Result<(), &'static str> {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_.".contains(letter);
    match key {
        Key::Client(ClientKey::ProxyCaCertificate) => Ok(()),
        _ if value.contains(char::is_control) => {
            Err("holds a line break or another control character")
        }
        _ if value.trim() != value => Err("starts or ends with a space"),
        Key::Region | Key::DefaultRegion if !value.chars().all(is_plain) => {
            Err("must be a name such as eu-west-1")
        }
        Key::Endpoint
        | Key::S3Endpoint
        | Key::StsEndpoint
        | Key::MetadataEndpoint
        | Key::ContainerCredentialsFullUri => check_url(value).map(drop),
        _ => Ok(()),
    }
}

fn read_variables(has_endpoint: bool) -> Result<AmazonS3Builder, String> {
    let mut builder = AmazonS3Builder::new();
    for (name, value) in std::env::vars_os().filter(|(_, value)| !value.is_empty()) {
        let Some(name) = name.to_str().filter(|name| name.starts_with("AWS_")) else { continue };
        let Ok(key) = name.to_ascii_lowercase().parse() else { continue };
        if !(has_endpoint && matches!(key, Key::Endpoint | Key::S3Endpoint)) {
            let value = value.to_str().ok_or_else(|| format!("{name} is not UTF-8"))?;
            check(key, value).map_err(|problem| format!("{name} {problem}"))?;
            builder = builder.with_config(key, value);
        }
    }
    Ok(builder)
}

impl Access {
    pub(super) fn of(address: &BucketAddress<'_>) -> Result<Self, String> {
        let mut builder = read_variables(address.endpoint.is_some())?;
        let has = |key| builder.get_config_value(&key).is_some();
        // Without keys, object_store would go and ask a metadata service.
        if !(address.may_ask_for_keys || has(Key::AccessKeyId) && has(Key::SecretAccessKey)) {
            return Err("it needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY in the environment. \
                        To take keys from the cloud's metadata service, give --object-store-cloud-keys"
                .into());
        }
        if let Some(endpoint) = address.endpoint {
            builder = builder.with_config(Key::S3Endpoint, endpoint);
        }
        let endpoint =
            [Key::S3Endpoint, Key::Endpoint].iter().find_map(|key| builder.get_config_value(key));
        let url = endpoint.as_deref().map(check_url).transpose();
        let url = url.map_err(|problem| format!("--object-store-endpoint {problem}"))?;
        let is_plain_http = url.is_some_and(|url| url.scheme() == "http");
        if is_plain_http {
            builder = builder.with_allow_http(true);
        }
        if rustls_native_certs::load_native_certs().certs.is_empty() {
            let unchecked = Key::Client(ClientKey::AllowInvalidCertificates);
            if !is_plain_http
                && builder.get_config_value(&unchecked).is_some_and(|it| it == "false")
            {
                return Err("this system has no certificates to check an https store against. \
                            Install ca-certificates, or name a PEM file in SSL_CERT_FILE"
                    .into());
            }
            builder = builder.with_config(Key::Client(ClientKey::NoSystemCertificates), "true");
        }
        let timeout = builder.get_config_value(&Key::Client(ClientKey::Timeout));
        let timeout = humantime::parse_duration(timeout.as_deref().unwrap_or("30s")).ok();
        let timeout = timeout.filter(|time| (1..=3_600_000).contains(&time.as_millis()));
        Ok(Self {
            builder,
            silence_limit: timeout.ok_or("AWS_TIMEOUT must be a time such as 30s, up to 1h")?,
        })
    }
}
