use std::time::{Duration, UNIX_EPOCH};

use hppr::client::release::ReleaseRow;
use hppr::packet::{Prefix, Tai};
use indicatif::HumanBytes;
use serde_json::json;

use crate::failure::Failure;
use crate::login::Login;
use crate::output::{self, printable};
use crate::row::Row;

/// List a site's releases, newest first
#[derive(clap::Args)]
pub struct Releases {
    /// Such as //u/site//
    prefix: Prefix,
}

impl Releases {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        let releases = login.connect()?.releases(&self.prefix)?;
        let is_any_sealed = releases.iter().any(|release| release.version.signer.is_some());
        let signer_width = if is_any_sealed { 48 } else { 6 };
        let columns = |[live, hash, time, files, size, signer, message]: [&str; 7]| {
            let line = format!(
                "{live:4} {hash:48}  {time:20}  {files:>6}  {size:>11}  {signer:signer_width$}  {message}"
            );
            line.trim_end().to_owned()
        };
        if !output::is_json() {
            let head = columns(["", "RELEASE", "TIME", "FILES", "SIZE", "SIGNER", "MESSAGE"]);
            output::bytes((head + "\n").as_bytes())?;
        }
        output::rows(releases.into_iter().map(|release| row(release, columns)))
    }
}

fn row(release: ReleaseRow, columns: impl Fn([&str; 7]) -> String) -> Row {
    let ReleaseRow { version, is_live, file_count, file_bytes, message, restores } = release;
    let nanos = version.tai.as_nanos().saturating_sub(Tai::from(UNIX_EPOCH).as_nanos());
    let time =
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_nanos(nanos)).to_string();
    let (hash, signer) = (version.hash.to_string(), version.signer.map(|it| it.to_string()));
    // A whole hash here would read as a line of its own release.
    let origin = restores.iter().map(|hash| format!("(rollback to {hash:.10})"));
    let words = Vec::from_iter(message.iter().cloned().chain(origin));
    let plain = columns([
        if is_live { "live" } else { "" },
        &hash,
        &time,
        &file_count.to_string(),
        &HumanBytes(file_bytes).to_string(),
        signer.as_deref().unwrap_or("-"),
        &printable(&words.join(" ")),
    ]);
    let object = json!({
        "hash": hash, "live": is_live, "time": time, "tai": version.tai.to_string(), "signer": signer,
        "message": message, "files": file_count, "bytes": file_bytes, "restores": restores,
    });
    Row::new(plain, object)
}
