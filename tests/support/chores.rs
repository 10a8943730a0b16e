//! Runs `hpprd`'s subcommands on a data folder.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

pub fn chore_command(path: &Path, words: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hpprd"));
    command.args(words).arg("--path").arg(path).env_remove("RUST_LOG");
    command
}

/// What it printed, or as the error what it complained of.
pub fn outcome_of(mut command: Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(!stderr.contains("panicked"), "{stderr}");
    if output.status.success() { Ok(stdout + &stderr) } else { Err(stderr + &stdout) }
}

pub fn try_chore(path: &Path, words: &[&str]) -> Result<String, String> {
    outcome_of(chore_command(path, words))
}

#[track_caller]
pub fn chore(path: &Path, words: &[&str]) -> String {
    try_chore(path, words).unwrap()
}

/// The bytes of every segment's file.
pub fn segments(path: &Path) -> Vec<Vec<u8>> {
    let files = std::fs::read_dir(path.join("log")).unwrap().map(|file| file.unwrap().path());
    let is_segment = |file: &std::path::PathBuf| file.extension().is_some_and(|it| it == "seg");
    files.filter(is_segment).filter_map(|file| std::fs::read(file).ok()).collect()
}

pub fn segment_bytes(path: &Path) -> usize {
    // An open segment has zeros ahead of its records.
    let used = |bytes: &Vec<u8>| bytes.iter().rposition(|&byte| byte != 0).map_or(0, |at| at + 1);
    segments(path).iter().map(used).sum()
}

/// Flips a bit wherever a segment holds `bytes`, also under a running server. Gives a way to undo it.
#[track_caller]
pub fn damage(path: &Path, bytes: &[u8]) -> impl FnOnce() + use<> {
    let mut places = Vec::new();
    for file in std::fs::read_dir(path.join("log")).unwrap().map(|file| file.unwrap().path()) {
        if file.extension().is_some_and(|it| it == "seg") {
            let content = std::fs::read(&file).unwrap();
            let offsets = memchr::memmem::find_iter(&content, bytes);
            places.extend(offsets.map(|offset| (file.clone(), offset as u64)));
        }
    }
    assert!(!places.is_empty(), "no segment holds these bytes");
    let write = move |byte: u8| {
        for (file, offset) in &places {
            let file = std::fs::File::options().write(true).open(file).unwrap();
            file.write_all_at(&[byte], *offset).unwrap();
        }
    };
    let first = bytes[0];
    write(first ^ 1);
    move || write(first)
}
