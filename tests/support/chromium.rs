//! A page in headless Chromium.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use tempfile::TempDir;

use super::wait_for;

pub struct Visit {
    child: Child,
    scratch: TempDir,
    shown_bytes: usize,
    report_count: usize,
}

impl Drop for Visit {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        let _ = self.child.wait();
    }
}

impl Visit {
    /// Gives a page `report`, with which it speaks to the test.
    pub const PRELUDE: &str = "<!doctype html><meta charset=utf-8><script>
    const report = text => console.log(`REPORT ${encodeURIComponent(text)} END`);
    onerror = report;
    onunhandledrejection = event => report(event.reason);
</script>";

    /// Only `site.test` and 127.0.0.1 can be reached.
    pub fn start(url: &str) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let log = scratch.path().join("log");
        let child = Command::new("chromium")
            .args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run"])
            .args([
                "--disable-background-networking",
                "--disable-component-update",
                "--disable-sync",
            ])
            .args(["--no-proxy-server", "--disable-dev-shm-usage", "--enable-logging=stderr"])
            .arg(
                "--host-resolver-rules=MAP site.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            )
            .arg(format!("--user-data-dir={}", scratch.path().join("profile").display()))
            .args(geteuid().is_root().then_some("--no-sandbox"))
            .args(["--ignore-certificate-errors", url])
            .env("TMPDIR", scratch.path())
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(&log).unwrap())
            .process_group(0)
            .spawn()
            .unwrap();
        Self { child, scratch, shown_bytes: 0, report_count: 0 }
    }

    pub fn next_report(&mut self) -> String {
        self.report_count += 1;
        wait_for("the page's report", || {
            let bytes = fs::read(self.scratch.path().join("log")).unwrap();
            eprint!("{}", String::from_utf8_lossy(&bytes[self.shown_bytes..]));
            self.shown_bytes = bytes.len();
            let text = String::from_utf8_lossy(&bytes);
            let (report, _) = text.split("REPORT ").nth(self.report_count)?.split_once(" END")?;
            Some(percent_encoding::percent_decode_str(report).decode_utf8().unwrap().into())
        })
    }
}
