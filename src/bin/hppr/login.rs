//! Which repository to reach, and as whom.

use std::env::{self, VarError};
use std::error::Error;
use std::path::PathBuf;
use std::time::Duration;

use hppr::client::{Client, Identity, Options};
use hppr::packet::Verifier;
use hppr::wire::Via;

use crate::failure::Failure;
use crate::secret;

const DEFAULT_VIA: &str = "tcp+localhost:4777";

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Login {
    /// The endpoint, such as tcp+host:4777, wss+host, https+host, udp+host or unix+/path.
    /// Of several with commas between them, the active server is used
    /// [env: HPPR_HOME] [default: tcp+localhost:4777]
    #[arg(long, global = true, value_parser = vias)]
    via: Option<Vias>,
    /// anyone, 'ring1:NAME|PASSWORD', 'ring1:NAME|SECRET', 'ring1:NAME|ssh:PATH' or
    /// 'ring2:GROUP|SECRET'. Without the part from '|' on, it is asked for
    /// [env: HPPR_SIGNER] [default: anyone]
    #[arg(long, global = true, value_name = "ID")]
    signer: Option<String>,
    /// Log in as ring0 through the socket in a server's data folder
    #[arg(long, global = true, value_name = "DIR")]
    pub repo: Option<PathBuf>,
    /// Give up when nothing has moved for this long
    #[arg(long, global = true, value_name = "SECONDS", default_value = "30", value_parser = seconds)]
    timeout: Duration,
    /// How long to send a request again that no server takes [default: 30 with several vias]
    #[arg(long, global = true, value_name = "SECONDS", value_parser = seconds)]
    failover_time: Option<Duration>,
    /// Where a udp via asks for listings and large packets [default: tcp, same host and port]
    #[arg(long, global = true, value_name = "VIA")]
    fallback: Option<Via>,
    /// The key that the repository must have. Only quib and TLS also expose an impostor
    /// [env: HPPR_VERIFIER]
    #[arg(global = true, value_name = "KEY", id = "repository_verifier", long = "verifier")]
    verifier: Option<Verifier>,
    /// The PEM certificates that wss and https trust [env: HPPR_CA_FILE] [default: the system's]
    #[arg(long, global = true, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl Login {
    pub fn options(&self) -> Options {
        let mut options = Options::default();
        options.timeout = self.timeout;
        options.failover_time = self.failover_time.unwrap_or(options.failover_time);
        options.fallback = self.fallback.clone();
        let from_environment = env::var_os("HPPR_CA_FILE").filter(|path| !path.is_empty());
        options.ca_file = self.ca_file.clone().or(from_environment.map(Into::into));
        options
    }

    /// A second repository, which never gets the first one's identity or key.
    pub fn connect_to(&self, via: &Via, signer: &str) -> Result<Client, Failure> {
        Client::connect_with(via, identity(signer)?, self.options())
            .map_err(Failure::after("the other repository"))
    }

    pub fn connect(&self) -> Result<Client, Failure> {
        self.connect_as(None)
    }

    /// `chosen` takes the place of the flag's or the environment's identity.
    pub fn connect_as(&self, chosen: Option<Identity>) -> Result<Client, Failure> {
        let identity_or = |text: Option<&str>| match &chosen {
            None => text.map(identity).transpose(),
            chosen => Ok(chosen.clone()),
        };
        let mut options = self.options();
        options.verifier = self.verifier;
        if let Some(folder) = &self.repo {
            if self.via.is_some() {
                return Err(Failure::usage("--repo and --via both say where to connect"));
            }
            // The environment describes another repository, so only the flag counts here.
            let identity = identity_or(self.signer.as_deref())?;
            return Ok(Client::connect_to_folder(folder, identity, options)?);
        }
        let Vias(vias) = match &self.via {
            Some(vias) => vias.clone(),
            None => vias(variable("HPPR_HOME")?.as_deref().unwrap_or(DEFAULT_VIA))
                .map_err(|error| Failure::usage(format!("HPPR_HOME: {error}")))?,
        };
        if options.verifier.is_none()
            && let Some(text) = variable("HPPR_VERIFIER")?
        {
            let verifier =
                text.parse().map_err(|error| Failure::usage(format!("HPPR_VERIFIER: {error}")))?;
            options.verifier = Some(verifier);
        }
        let signer = match &self.signer {
            Some(signer) => Some(signer.clone()),
            None => variable("HPPR_SIGNER")?,
        };
        let identity = identity_or(signer.as_deref())?.unwrap_or_default();
        Ok(match &vias[..] {
            [via] if self.failover_time.is_none() => Client::connect_with(via, identity, options)?,
            vias => Client::connect_any(vias, identity, options)?,
        })
    }
}

#[derive(Clone)]
struct Vias(Vec<Via>);

/// A socket's path may have commas of its own, so it takes all the rest.
fn vias(mut text: &str) -> Result<Vias, Box<dyn Error + Send + Sync>> {
    if text == "route" {
        return Err("the reference's routes are not built here. Name an endpoint, or tcp+route for that host".into());
    }
    let mut vias = Vec::new();
    while let Some((first, rest)) = text.split_once(',')
        && let via = first.trim().parse::<Via>()?
        && via.path().is_none()
    {
        vias.push(via);
        text = rest.trim_start();
    }
    vias.push(text.parse()?);
    Ok(Vias(vias))
}

/// An empty variable counts as unset.
fn variable(name: &str) -> Result<Option<String>, Failure> {
    match env::var(name) {
        Err(VarError::NotUnicode(_)) => Err(Failure::usage(format!("{name} is not UTF-8"))),
        value => Ok(value.ok().filter(|text| !text.is_empty())),
    }
}

fn identity(text: &str) -> Result<Identity, Failure> {
    Identity::parse(text, &secret::UserSecrets)
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| !duration.is_zero()).ok_or("not a number of seconds above zero")
}
