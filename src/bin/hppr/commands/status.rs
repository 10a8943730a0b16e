use hppr::client::Error;
use hppr::client::status::{Source, read_page};
use hppr::wire::Via;

use crate::failure::{Failure, Status as Exit};
use crate::login::Login;
use crate::output::{self, printable};
use crate::row::json_line;

/// Show how a server is doing, from its data folder (--repo) or its metrics port
#[derive(clap::Args)]
pub struct Status {
    /// The address that hpprd's --metrics names
    #[arg(long, value_name = "HOST:PORT", value_parser = listener)]
    metrics: Option<Via>,
}

impl Status {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        let source = match (&login.repo, &self.metrics) {
            (Some(folder), None) => Source::Folder(folder),
            (None, Some(via)) => Source::Listener(via),
            _ => return Err(Failure::usage("give one of --repo DIR and --metrics HOST:PORT")),
        };
        let path = if output::is_json() { "/status.json" } else { "/status" };
        let page = read_page(source, path, &login.options()).map_err(with_hint)?;
        let text = if output::is_json() {
            let object = serde_json::from_str(&page)
                .map_err(|fault| Error::WrongAnswer(format!("{path} is not JSON: {fault}")))?;
            json_line(&object) + "\n"
        } else {
            page.lines().map(|line| printable(line) + "\n").collect()
        };
        output::bytes(text.as_bytes())
    }
}

/// The usual remedies name `--via`, which counts for nothing here.
fn with_hint(error: Error) -> Failure {
    let hint = match &error {
        Error::Connect { cause, .. } if cause.kind() == std::io::ErrorKind::PermissionDenied => {
            "run this as the server's user"
        }
        Error::Connect { .. } => "is hpprd running there?",
        Error::HttpStatus(_) => "is this the port of hpprd's --metrics?",
        _ => return error.into(),
    };
    Failure::new(Exit::Network, format!("{error} ({hint})"))
}

fn listener(text: &str) -> Result<Via, &'static str> {
    let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let via = format!("http+{text}").parse().ok().filter(|_| has_port);
    via.ok_or("expected a host and a port, such as 127.0.0.1:9477")
}
