//! Parsers of single values. Each error says what was expected.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

use crate::access::check_name;
use crate::edge::{MIN_DISK_CACHE_BYTES, OriginVias, Scoped};
use crate::wire::Via;

/// All that `--follow` says. The flag's own field is public, and holds one via.
#[derive(Debug, Clone)]
pub(super) struct EveryFollow(pub(super) Vec<Scoped<OriginVias>>);

impl clap::FromArgMatches for EveryFollow {
    fn from_arg_matches(matches: &clap::ArgMatches) -> Result<Self, clap::Error> {
        let values = matches.try_get_raw("follow").ok().flatten().into_iter().flatten();
        Ok(Self(values.filter_map(|value| value.to_str()?.parse().ok()).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &clap::ArgMatches) -> Result<(), clap::Error> {
        if matches.contains_id("follow") {
            *self = Self::from_arg_matches(matches)?;
        }
        Ok(())
    }
}

impl clap::Args for EveryFollow {
    fn augment_args(command: clap::Command) -> clap::Command {
        command
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        command
    }
}

pub(super) fn first_via(text: &str) -> Result<Via, String> {
    let OriginVias(vias) = text.parse::<Scoped<OriginVias>>()?.value;
    vias.into_iter().next().ok_or_else(|| "expected a via".into())
}

pub(super) fn disk_cache_size(text: &str) -> Result<usize, String> {
    size::<0, 0>(text).or_else(|_| size::<MIN_DISK_CACHE_BYTES, { usize::MAX }>(text))
}

pub(super) fn advertised(text: &str) -> Result<Via, String> {
    let via = text.parse::<Via>().map_err(|error| error.to_string())?;
    let is_network =
        via.path().is_none() && via.scheme() != crate::wire::Scheme::Auto && text.len() <= 300;
    is_network
        .then_some(via)
        .ok_or_else(|| "expected a network via with its scheme, such as wss+example.org".into())
}

pub(super) fn account_name(text: &str) -> Result<String, crate::packet::PacketError> {
    check_name("an account name", text).map(|()| text.into())
}

pub(super) fn count(text: &str) -> Result<usize, &'static str> {
    text.parse().ok().filter(|&count| count > 0).ok_or("expected a whole number above zero")
}

pub(super) fn cpus(text: &str) -> Result<RangeInclusive<usize>, &'static str> {
    let number = |text: &str| text.trim().parse::<u16>().ok().map(usize::from);
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = number(first).zip(number(last)).map(|(first, last)| first..=last);
    range.filter(|range| !range.is_empty()).ok_or("expected a CPU or a range, such as 8 or 0-3")
}

pub(super) fn host_and_port(text: &str) -> Result<String, &'static str> {
    let is_name = |host: &str| !host.is_empty() && !host.contains([':', '/', '+', ' ']);
    let is_valid = text.parse::<SocketAddr>().is_ok()
        || text
            .split_once(':')
            .is_some_and(|(host, port)| is_name(host) && port.parse::<u16>().is_ok());
    is_valid
        .then(|| text.into())
        .ok_or("expected a host and a port, such as 127.0.0.1:9477 or [::]:9477")
}

pub(super) fn network(text: &str) -> Result<IpNet, &'static str> {
    let single = |_| text.parse::<IpAddr>().map(IpNet::from);
    text.parse()
        .or_else(single)
        .map_err(|_| "expected an address or a network, such as 127.0.0.1 or 2001:db8::/32")
}

pub(super) fn repo_name(text: &str) -> Result<String, crate::packet::PacketError> {
    check_name("a repository name", text).map(|()| text.into())
}

pub(super) fn size<const MIN: usize, const MAX: usize>(text: &str) -> Result<usize, String> {
    match parse_size::parse_size(text).map(usize::try_from) {
        Ok(Ok(bytes)) if bytes < MIN => Err(format!("the least is {MIN} bytes")),
        Ok(Ok(bytes)) if bytes <= MAX => Ok(bytes),
        Ok(_) => Err(format!("the most is {MAX} bytes")),
        Err(_) => Err("expected a size such as 1472, 64KiB or 2GB".into()),
    }
}

pub(super) fn time(text: &str) -> Result<Duration, String> {
    const MAX: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
    let duration = humantime::parse_duration(text)
        .ok()
        .filter(|duration| !duration.is_zero() && *duration <= MAX);
    duration.ok_or_else(|| {
        "expected a time such as 500ms, 30s or 2h, above zero and up to ten years".into()
    })
}

pub(super) fn time_or_zero(text: &str) -> Result<Duration, String> {
    if humantime::parse_duration(text) == Ok(Duration::ZERO) {
        Ok(Duration::ZERO)
    } else {
        time(text)
    }
}

pub(super) fn bucket(text: &str) -> Result<String, &'static str> {
    let name =
        text.strip_prefix("s3://").and_then(|rest| rest.split('/').next()).unwrap_or_default();
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-._".contains(letter);
    let is_name = !name.is_empty() && name.chars().all(is_plain);
    is_name.then(|| text.into()).ok_or("expected s3://BUCKET or s3://BUCKET/PREFIX")
}

pub(super) fn endpoint(text: &str) -> Result<String, &'static str> {
    let uri = text.parse::<tungstenite::http::Uri>().ok().filter(|uri| uri.host().is_some());
    let is_web = uri.is_some_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
    is_web.then(|| text.into()).ok_or("expected an address such as https://s3.example.org")
}
