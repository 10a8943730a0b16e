//! Shows a copy as it runs, and sums it up.

use hppr::client::{Error, Outcome, Progress, Summary};
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use serde_json::json;

use crate::failure::{Failure, Status, hint};
use crate::output::{self, note, printable};
use crate::row::Row;

/// The bar is drawn only if standard error is a terminal.
pub struct ProgressDisplay {
    bar: ProgressBar,
    bytes: u64,
    /// The word for a copied file, if changes are to be listed.
    list_as: Option<&'static str>,
    /// A closed pipe must not stop a copy half way, so it is reported at the end.
    listing: Result<(), Failure>,
    hint: &'static str,
}

impl ProgressDisplay {
    pub fn new(list_as: Option<&'static str>) -> Self {
        Self::counting("files", list_as)
    }

    pub fn counting(things: &str, list_as: Option<&'static str>) -> Self {
        let template = ["{wide_bar} {pos}/{len} ", things, ", {msg}, {elapsed}"].concat();
        let style = ProgressStyle::with_template(&template);
        let bar = ProgressBar::new(0).with_style(style.expect("the template is valid"));
        Self { bar, bytes: 0, list_as, listing: Ok(()), hint: "" }
    }

    pub fn show(&mut self, progress: Progress<'_>) {
        match progress {
            Progress::Found(files) => self.bar.inc_length(files),
            Progress::Bytes(count) => {
                self.bytes += count;
                self.bar.set_message(HumanBytes(self.bytes).to_string());
            }
            Progress::Done(name, outcome) => {
                self.bar.inc(1);
                let word = match outcome {
                    Outcome::Copied => self.list_as,
                    Outcome::Deleted => self.list_as.and(Some("deleted")),
                    _ => None,
                };
                if let (Some(word), Ok(())) = (word, &self.listing) {
                    let object = json!({ "outcome": word, "name": name });
                    let row = Row::new(format!("{word} {}", printable(name)), object);
                    self.listing = self.bar.suspend(|| output::rows([row]));
                }
            }
            Progress::Failed(failure) => {
                self.bar.inc(1);
                if self.hint.is_empty() {
                    self.hint = hint(&failure.error);
                }
                self.bar.suspend(|| note(&format!("hppr: {}: {}", failure.name, failure.error)));
            }
            Progress::Warning(text) => self.bar.suspend(|| note(&format!("hppr: warning: {text}"))),
            _ => {}
        }
    }

    /// Takes the bar away, and says whether every change could be listed.
    pub fn clear(self) -> Result<(), Failure> {
        self.bar.finish_and_clear();
        self.listing
    }

    /// Prints the totals with `word` for the copied files.
    pub fn finish(
        self,
        result: Result<Summary, Error>,
        is_dry_run: bool,
        word: &str,
    ) -> Result<(), Failure> {
        self.bar.finish_and_clear();
        let Summary { copied, unchanged, deleted, held_back, bytes, failures, .. } = result?;
        let failed = failures.len();
        let lead = if is_dry_run { "dry run: " } else { "" };
        let object = json!({
            word: copied, "unchanged": unchanged, "deleted": deleted, "failed": failed,
            "bytes": bytes, "dry_run": is_dry_run,
        });
        let printed = self.listing.and_then(|()| {
            let plain = format!(
                "{lead}{copied} {word}, {unchanged} unchanged, {deleted} deleted, {failed} failed, \
                 {bytes} bytes"
            );
            output::rows([Row::new(plain, object)])
        });
        if failed == 0 {
            return printed;
        }
        let files = if failed == 1 { "file was" } else { "files were" };
        let held = match held_back {
            0 => String::new(),
            1 => ", so 1 later change was held back".into(),
            _ => format!(", so {held_back} later changes were held back"),
        };
        Err(Failure::new(Status::Other, format!("{failed} {files} not {word}{held}{}", self.hint)))
    }
}

/// Fails, with a message such as "2 versions were not copied", unless `count` is zero.
pub fn check_failures(count: usize, thing: &str, word: &str) -> Result<(), Failure> {
    let things = match count {
        0 => return Ok(()),
        1 => format!("1 {thing} was"),
        _ => format!("{count} {thing}s were"),
    };
    Err(Failure::new(Status::Other, format!("{things} not {word}")))
}

/// Prints the totals of a sync or an import, with `word` for what was copied.
pub fn sync_totals(summary: &Summary, word: &str) -> Result<(), Failure> {
    let Summary { copied, unchanged, bytes, failures, .. } = summary;
    let failed = failures.len();
    let object = json!({ word: copied, "unchanged": unchanged, "failed": failed, "bytes": bytes });
    let plain = format!("{copied} {word}, {unchanged} unchanged, {failed} failed, {bytes} bytes");
    output::rows([Row::new(plain, object)])
}
