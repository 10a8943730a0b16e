//! What an endpoint says of itself.

use std::net::IpAddr;

use crate::packet::{NullPacket, PacketError, Verifier};
use crate::sign::{KeyError, Phc};

use super::{Command, Flow, Scheme, Via};

/// The Null request that every endpoint but UDP answers.
pub const HELLO_REQUEST: &[u8] = "🖧: 0.H3\nAPI: 🖧HELLO\nData-Length: 0\n\n".as_bytes();

/// Only a server that a standby could follow sends it.
pub(crate) const ROLE_HEADER: &str = "Hpprd-Role";
pub(crate) const ACTIVE_ROLE: &str = "active";

/// Another endpoint that a HELLO names.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transport {
    /// Where it is.
    pub via: Via,
    /// The `path=` hint of an HTTP endpoint.
    pub path: Option<String>,
}

/// A HELLO response.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Hello {
    headers: Vec<(String, String)>,
    /// `None` if the endpoint gave no list.
    commands: Option<Vec<String>>,
    verifier: Option<Verifier>,
}

impl Hello {
    /// Reads a HELLO response. One that breaks the rules for its flow or command list is refused.
    pub fn parse(packet: &NullPacket<'_>) -> Result<Self, PacketError> {
        let headers = packet.headers;
        let list_name = match headers.all("Command-Flow").collect::<Vec<_>>()[..] {
            ["message"] => "Message-Commands",
            ["session"] | [] => "Session-Commands",
            _ => {
                return Err(PacketError::malformed(
                    "HELLO's Command-Flow is not one 'session' or 'message'",
                ));
            }
        };
        let mut commands: Option<Vec<String>> = None;
        for entry in headers.all(list_name).flat_map(|list| list.split(" | ")) {
            let words: Vec<_> = entry.split(' ').collect();
            let has_version =
                words.get(1).is_some_and(|word| word.bytes().all(|byte| byte.is_ascii_digit()));
            if !has_version || words.contains(&"") {
                return Err(PacketError::not_a("a command entry ('<command> <version>')", entry));
            }
            let commands = commands.get_or_insert_default();
            if commands.iter().any(|name| name == words[0]) {
                return Err(PacketError::malformed(format!("HELLO lists {} twice", words[0])));
            }
            commands.push(words[0].into());
        }
        let verifier =
            headers.get("Seal-By").filter(|&text| text != "0").map(str::parse).transpose()?;
        let headers = headers.iter().map(|(name, value)| (name.into(), value.into())).collect();
        Ok(Self { headers, commands, verifier })
    }

    /// Every header, in the order sent.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.headers.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// The first value of a header.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.headers().find(|header| header.0 == name).map(|header| header.1)
    }

    /// The id that session envelopes must carry.
    pub fn session_id(&self) -> Option<&str> {
        self.get("Session-ID")
    }

    pub(crate) fn has_session(&self) -> bool {
        self.session_id().is_some() && self.get("Command-Flow") != Some("message")
    }

    /// False for a standby, and for a server that has stopped taking writes.
    pub(crate) fn is_active(&self) -> bool {
        self.get(ROLE_HEADER).is_none_or(|role| role == ACTIVE_ROLE)
    }

    /// The name that session envelopes must carry.
    pub fn repo_name(&self) -> &str {
        self.get("Repo-Name").unwrap_or("localhost")
    }

    /// The repository's key, if it has one.
    pub fn verifier(&self) -> Option<Verifier> {
        self.verifier
    }

    /// The parameters for keys from passwords.
    pub fn phc(&self) -> Result<Phc, KeyError> {
        self.get("PHC").map_or(Ok(Phc::default()), str::parse)
    }

    /// False if the endpoint lists its commands and this is not among them.
    pub fn accepts(&self, command: Command) -> bool {
        self.commands.as_ref().is_none_or(|names| names.iter().any(|name| name == command.api()))
    }

    /// Whether the endpoint announces this extension.
    pub fn has_extension(&self, token: &str) -> bool {
        self.headers()
            .any(|(name, value)| name == "Extension" && value.split(' ').next() == Some(token))
    }

    /// Whether it comes from this implementation, every release of which has this extension.
    pub(crate) fn is_ours(&self) -> bool {
        self.has_extension("paging")
    }

    /// The named endpoints whose scheme we know, with the flow that we speak there. One without a
    /// host is on the host of `current`. A path is left out unless `current` is one, and so is a
    /// loopback address that a remote host names.
    pub fn transports(&self, current: &Via) -> Vec<Transport> {
        let transport = |line: &str| {
            let mut hints = line.split(' ');
            let via = resolve(hints.next()?, current)?;
            let flow = via.scheme().flow();
            let other_flow = if flow == Flow::Session { "flow=message" } else { "flow=session" };
            if hints.clone().any(|hint| hint == other_flow) || reach(&via) < reach(current) {
                return None;
            }
            let path = hints.find_map(|hint| hint.strip_prefix("path=")).filter(|path| {
                flow == Flow::Http
                    && path.starts_with('/')
                    && path.bytes().all(|byte| byte.is_ascii_graphic())
            });
            Some(Transport { path: path.map(Into::into), via })
        };
        self.headers()
            .filter(|header| header.0 == "Transport")
            .filter_map(|header| transport(header.1))
            .collect()
    }
}

/// Whether the address means something else on each machine or link.
pub(crate) fn is_nearby(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(ip) => ip.is_loopback() || ip.is_unspecified() || ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unspecified() || ip.is_unicast_link_local(),
    }
}

#[derive(PartialEq, PartialOrd)]
enum Reach {
    Path,
    Nearby,
    Remote,
}

fn reach(via: &Via) -> Reach {
    let Some((host, _)) = via.host_and_port() else { return Reach::Path };
    let last_label = host.trim_end_matches('.').rsplit('.').next().unwrap_or(host);
    if last_label.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(is_nearby) {
        Reach::Nearby
    } else {
        Reach::Remote
    }
}

fn resolve(text: &str, current: &Via) -> Option<Via> {
    let (scheme, port) = match text.split_once('+') {
        Some((scheme, rest)) if rest.is_empty() || rest.starts_with(':') => (scheme, rest),
        Some(_) => return text.parse().ok(),
        None => text.split_at(text.find(':').unwrap_or(text.len())),
    };
    Scheme::from_name(scheme)?;
    let host = current.host_and_port().map_or("localhost", |(host, _)| host);
    let host = if host.contains(':') { format!("[{host}]") } else { host.into() };
    format!("{scheme}+{host}{port}").parse().ok().filter(|via: &Via| via.path().is_none())
}
