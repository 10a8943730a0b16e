use hppr::client::admin::{Admin, JoinRequest};
use hppr::client::{Credential, Event, Identity, WatchOptions};
use hppr::packet::Verifier;
use serde_json::json;

use crate::admin_args::{self, Rights};
use crate::failure::Failure;
use crate::login::Login;
use crate::output;
use crate::row::Row;
use crate::secret::SigningKey;

#[derive(clap::Args)]
pub struct Requester {
    #[command(flatten)]
    signing: SigningKey,
    /// Sign with the key of this password, which is not sent: the text, file:PATH or prompt:
    #[arg(long, value_name = "SECRET", conflicts_with = "key", required_unless_present = "key")]
    password: Option<String>,
}

impl Requester {
    fn credential(&self, name: &str) -> Result<Credential, Failure> {
        Ok(match self.signing.read()? {
            Some(key) => Credential::Key(key),
            None => Credential::Password(admin_args::new_password(
                self.password.as_deref().unwrap_or_default(),
                name,
            )?),
        })
    }
}

/// Ask for an account, and answer those who ask
#[derive(clap::Subcommand)]
pub enum Join {
    /// Ask for an account, and print the verifier that an approval would admit
    Request {
        /// The account
        name: String,
        #[command(flatten)]
        requester: Requester,
        /// One line for the operator
        #[arg(short, long, value_name = "TEXT")]
        message: Option<String>,
    },
    /// Print what has become of your request: pending, approved or denied
    Status {
        /// The account that was asked for
        name: String,
        #[command(flatten)]
        requester: Requester,
        /// Wait until it is no longer pending
        #[arg(long)]
        wait: bool,
    },
    /// Print each request's name, signer, time and message
    List,
    /// Make a request's signer an account, answer and clear the request, and print the verifier
    Approve {
        /// The account
        name: String,
        /// The signer to admit. Needed when several ask for the name
        verifier: Option<Verifier>,
        /// End any account that has this name, with its members and rules
        #[arg(long)]
        replace: bool,
        #[command(flatten)]
        rights: Rights,
    },
    /// Deny and clear the requests for a name
    Reject {
        /// The name that was asked for
        name: String,
        /// Clear only this signer's
        verifier: Option<Verifier>,
    },
}

impl Join {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        let admin = || admin_args::connect(login);
        let signer = match self {
            Self::Request { name, requester, message } => {
                let credential = requester.credential(&name)?;
                admin()?.request_account(&name, &credential, message.as_deref())?
            }
            Self::Status { name, requester, wait } => {
                return print_status(login, &name, &requester, wait);
            }
            Self::Approve { name, verifier, replace, rights } => {
                admin()?.approve(&name, verifier, replace, &rights.into())?
            }
            Self::List => return output::rows(admin()?.join_requests()?.iter().map(row)),
            Self::Reject { name, verifier } => return Ok(admin()?.reject(&name, verifier)?),
        };
        output::rows([Row::single("verifier", signer)])
    }
}

fn print_status(
    login: &Login,
    name: &str,
    requester: &Requester,
    must_wait: bool,
) -> Result<(), Failure> {
    let credential = requester.credential(name)?;
    let key = admin_args::connect(login)?.requester_key(name, &credential)?;
    let identity =
        Identity::Ring1 { name: "anyone".into(), credential: Credential::Key(key.clone()) };
    let connect = || login.connect_as(Some(identity.clone()));
    let watch = || {
        Ok::<_, Failure>(connect()?.watch(&Admin::reply_prefix(name)?, &WatchOptions::default())?)
    };
    let (mut watch, mut admin) = (must_wait.then(watch).transpose()?, Admin::new(connect()?)?);
    loop {
        let status = admin.request_status(name, key.verifier())?;
        let Some(watch) = watch.as_mut().filter(|_| status == "pending") else {
            return output::rows([Row::single("status", output::printable(&status))]);
        };
        watch.find(|event| !matches!(event, Ok(Event::Cursor(_)))).transpose()?;
    }
}

fn row(request: &JoinRequest) -> Row {
    let JoinRequest { name, tai, message, .. } = request;
    let signer = request.signer.map(|signer| signer.to_string());
    let (by, date) = (signer.as_deref().unwrap_or("unsigned"), admin_args::date(*tai));
    let plain = format!("{name} {by} {date} {}", message.as_deref().unwrap_or_default());
    let object =
        json!({ "name": name, "signer": signer, "tai": tai.to_string(), "message": message });
    Row::new(output::printable(plain.trim_end()), object)
}
