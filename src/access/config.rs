//! Configuration packets: where each kind lives, and what it may say.

use crate::packet::{Coordinate, Headers, LoginKey, PacketError, Signer, Tai, Verifier};
use crate::sign::{Phc, SecretKey};

use super::policy::{Policy, Rule};

pub(crate) const RING0: &str = "ring0";
pub(crate) const ANYONE: &str = "anyone";

const CONFIG_HEADERS: [&str; 10] = [
    "Repo-Name",
    "Ring1-Name",
    "Ring1-Secret-Token",
    "Ring1-Expire",
    "Member",
    "Member-Ed25519",
    "Member-Delegate",
    "ACL-Rule",
    "Ring2-Name",
    "Ring2-Expire",
];

/// A kind of configuration, with the account or group that it is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ConfigKind<'a> {
    Identity,
    AccountAuth(&'a str),
    AccountMembers(&'a str),
    AccountPolicy(&'a str),
    GroupAuth(&'a str),
    GroupPolicy(&'a str),
    GroupMembers(&'a str),
}

impl<'a> ConfigKind<'a> {
    pub(crate) fn at(group: &'a str, api: &'a str, key: &'a str) -> Option<Self> {
        match (group, api.strip_prefix("admin/")?, key) {
            ("repo", "identity", "root") => Some(Self::Identity),
            ("repo", "ring1", key) => match key.split_once('/')? {
                (name, "auth") => Some(Self::AccountAuth(name)),
                (name, "members") => Some(Self::AccountMembers(name)),
                (name, "policy") => Some(Self::AccountPolicy(name)),
                _ => None,
            },
            (group, "members", "root") => Some(Self::GroupMembers(group)),
            ("repo", ..) => None,
            (group, "ring2", "auth") => Some(Self::GroupAuth(group)),
            (group, "ring2", "policy") => Some(Self::GroupPolicy(group)),
            _ => None,
        }
    }

    pub(crate) fn of(coordinate: &'a Coordinate) -> Option<Self> {
        Self::at(coordinate.group(), coordinate.api(), coordinate.key())
    }

    /// Fails if the name cannot be an account's or a group's.
    pub(crate) fn coordinate(self) -> Result<Coordinate, PacketError> {
        let account = |name: &str, part: &str| {
            check_name("an account name", name)?;
            Coordinate::new("repo", "admin/ring1", &format!("{name}/{part}"))
        };
        match self {
            Self::Identity => Coordinate::new("repo", "admin/identity", "root"),
            Self::AccountAuth(name) => account(name, "auth"),
            Self::AccountMembers(name) => account(name, "members"),
            Self::AccountPolicy(name) => account(name, "policy"),
            Self::GroupAuth(group) => Coordinate::new(group, "admin/ring2", "auth"),
            Self::GroupPolicy(group) => Coordinate::new(group, "admin/ring2", "policy"),
            Self::GroupMembers(group) => Coordinate::new(group, "admin/members", "root"),
        }
    }

    fn own_headers(self) -> &'static [&'static str] {
        match self {
            Self::Identity => &["Repo-Name"],
            Self::AccountAuth(_) => &["Ring1-Name", "Ring1-Secret-Token", "Ring1-Expire"],
            Self::AccountMembers(_) => &["Member", "Member-Ed25519"],
            Self::AccountPolicy(_) | Self::GroupPolicy(_) => &["ACL-Rule"],
            Self::GroupAuth(_) => &["Ring2-Name", "Ring2-Expire"],
            Self::GroupMembers(_) => &["Member", "Member-Delegate"],
        }
    }
}

/// Checks a name that goes into an envelope's Key as one segment.
pub(crate) fn check_name(what: &str, name: &str) -> Result<(), PacketError> {
    if name.contains('/') || Coordinate::new("repo", "a", name).is_err() {
        return Err(PacketError::not_a(
            &format!("{what}, which has 1 to 128 bytes and none of / {{ }} |"),
            name,
        ));
    }
    Ok(())
}

/// Refuses configuration that would not mean what its writer intends.
pub(crate) fn check_config(kind: ConfigKind<'_>, headers: Headers<'_>) -> Result<(), PacketError> {
    let own = kind.own_headers();
    if let Some((name, _)) =
        headers.iter().find(|(name, _)| CONFIG_HEADERS.contains(name) && !own.contains(name))
    {
        return Err(PacketError::malformed(format!(
            "'{name}' belongs to another kind of configuration"
        )));
    }
    let needs_a_line = matches!(
        kind,
        ConfigKind::AccountMembers(_) | ConfigKind::GroupMembers(_) | ConfigKind::GroupPolicy(_)
    );
    if needs_a_line && !headers.iter().any(|(name, _)| own.contains(&name)) {
        return Err(PacketError::malformed(format!(
            "this configuration needs at least one '{}' header",
            own[0]
        )));
    }
    match kind {
        ConfigKind::Identity => Identity::parse(headers).map(drop),
        ConfigKind::AccountAuth(name) => match parse_auth(headers, "Ring1", name)? {
            Some(_) if name == RING0 => Err(PacketError::malformed("ring0 cannot expire")),
            _ => Ok(()),
        },
        ConfigKind::GroupAuth(group) => parse_auth(headers, "Ring2", group).map(drop),
        ConfigKind::AccountMembers(ANYONE) => {
            Err(PacketError::malformed("'anyone' has no member list"))
        }
        ConfigKind::AccountMembers(_) | ConfigKind::GroupMembers(_) => {
            let mut members = headers.all("Member").flat_map(parse_member);
            if let Some((key, _)) = members.find(|(key, _)| !can_be_member(key)) {
                return Err(PacketError::malformed(format!(
                    "{key} is the anonymous key, whose secret is public, so it cannot be a member"
                )));
            }
            parse_signers(headers).map(drop)
        }
        ConfigKind::AccountPolicy(_) => parse_policy(headers, None).map(drop),
        ConfigKind::GroupPolicy(group) => parse_policy(headers, Some(group)).map(drop),
    }
}

fn at_most_one<'a>(headers: Headers<'a>, name: &str) -> Result<Option<&'a str>, PacketError> {
    let mut values = headers.all(name);
    match (values.next(), values.next()) {
        (_, Some(_)) => Err(PacketError::malformed(format!("'{name}' is given twice"))),
        (value, None) => Ok(value),
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Identity {
    pub(crate) name: String,
    pub(crate) phc: Phc,
}

impl Default for Identity {
    fn default() -> Self {
        Self { name: "localhost".into(), phc: Phc::default() }
    }
}

impl Identity {
    pub(super) fn parse(headers: Headers<'_>) -> Result<Self, PacketError> {
        let name = at_most_one(headers, "Repo-Name")?
            .ok_or_else(|| PacketError::malformed("the identity needs a Repo-Name"))?;
        check_name("a repository name", name)?;
        let phc = at_most_one(headers, "PHC")?.map_or(Ok(Phc::default()), str::parse);
        Ok(Self {
            name: name.into(),
            phc: phc.map_err(|error| PacketError::malformed(error.to_string()))?,
        })
    }
}

/// Checks the name of a `Ring1` or `Ring2` auth packet, and gives its expiry.
pub(super) fn parse_auth(
    headers: Headers<'_>,
    ring: &str,
    name: &str,
) -> Result<Option<Tai>, PacketError> {
    if at_most_one(headers, &format!("{ring}-Name"))? != Some(name) {
        return Err(PacketError::malformed(format!(
            "{ring}-Name must be '{name}', as in the coordinate"
        )));
    }
    at_most_one(headers, "Ring1-Secret-Token")?;
    at_most_one(headers, &format!("{ring}-Expire"))?.map(str::parse).transpose()
}

pub(super) fn parse_policy(
    headers: Headers<'_>,
    group: Option<&str>,
) -> Result<Policy, PacketError> {
    let rules = headers.all("ACL-Rule").map(str::parse).collect::<Result<Vec<Rule>, _>>()?;
    if let Some(group) = group
        && let Some(outside) = rules.iter().find(|rule| rule.prefix().group() != Some(group))
    {
        return Err(PacketError::malformed(format!(
            "the rule '{outside}' reaches outside //{group}/"
        )));
    }
    Ok(Policy::new(rules))
}

/// A list from an earlier release can have the anonymous key. It stays in force without it.
pub(super) fn can_be_member(key: &Verifier) -> bool {
    *key != SecretKey::anonymous().verifier()
}

/// A `Member` line's verifier and tags.
pub(super) fn parse_member(
    line: &str,
) -> Result<(Verifier, impl Iterator<Item = &str>), PacketError> {
    let mut words = line.split(' ');
    Ok((words.next().unwrap_or_default().parse()?, words.filter(|word| !word.is_empty())))
}

pub(super) fn parse_signers(headers: Headers<'_>) -> Result<Vec<Signer>, PacketError> {
    let members = headers.all("Member").map(|line| Ok(Signer::Hsb3(parse_member(line)?.0)));
    let login_key = |line: &str| {
        line.split(' ').next().unwrap_or_default().parse::<LoginKey>().map(Signer::Ed25519)
    };
    let listed = members.chain(headers.all("Member-Ed25519").map(login_key));
    listed
        .filter(|signer| !matches!(signer, Ok(Signer::Hsb3(key)) if !can_be_member(key)))
        .collect()
}
