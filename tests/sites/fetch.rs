//! `hppr fetch` of a release.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use crate::history::secret;
use crate::serving::store_release;
use crate::site::{PREFIX, deploy, deploy_folder, start};
use crate::support::{key, noise};
use crate::tool::{anyone, assert_files, folder, ring0, text, write};

fn tree(root: &Path) -> BTreeMap<String, String> {
    let entries = walkdir::WalkDir::new(root).min_depth(1).into_iter().map(Result::unwrap);
    let described = entries.map(|entry| {
        let (path, mode) = (entry.path(), entry.metadata().unwrap().permissions().mode());
        let what = match entry.file_type() {
            kind if kind.is_dir() => "folder".into(),
            kind if kind.is_symlink() => format!("link to {}", path.read_link().unwrap().display()),
            _ => format!("{:o} {}", mode & 0o100, blake3::hash(&fs::read(path).unwrap())),
        };
        (text(path.strip_prefix(root).unwrap()).into(), what)
    });
    described.collect()
}

#[test]
fn a_copy_has_every_name_mode_link_and_empty_folder() {
    let names =
        ["a|b {c}%41.txt", "tab\tand\nline", "\u{e9}", "e\u{301}", " ", "d/\\", &"n".repeat(255)];
    let (server, site) = (start(&[]), folder(&names.map(|name| (name, name))));
    write(site.path(), "empty", "");
    write(site.path(), "bin/run", noise(1, 17 << 20));
    fs::set_permissions(site.path().join("bin/run"), fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir_all(site.path().join("hollow/inner")).unwrap();
    for (link, target) in [("latest", "bin"), ("d/up", "../bin/run"), ("nowhere", "no/such")] {
        symlink(target, site.path().join(link)).unwrap();
    }
    symlink(site.path().join("empty"), site.path().join("d/absolute")).unwrap();
    deploy_folder(&server, site.path(), &["--listings"]);
    let mut expected = tree(site.path());
    expected.insert("d/absolute".into(), "link to ../empty".into());

    let copy = folder(&[]);
    let fetch = |flags: &[&str]| {
        anyone(&server, &[&["fetch", PREFIX, text(copy.path())], flags].concat()).text()
    };
    assert!(fetch(&[]).starts_with("13 fetched, 0 unchanged"));
    assert_eq!(tree(copy.path()), expected);
    assert!(fetch(&["--delete"]).starts_with("0 fetched, 13 unchanged, 0 deleted"));

    fs::set_permissions(copy.path().join("bin/run"), fs::Permissions::from_mode(0o644)).unwrap();
    fs::remove_file(copy.path().join("latest")).unwrap();
    ["latest/file", "extra/file", "empty"].iter().for_each(|name| write(copy.path(), name, "x"));
    fetch(&["--delete"]);
    assert_eq!(tree(copy.path()), expected);
}

#[test]
fn it_takes_an_earlier_release_a_signers_or_the_keys() {
    let (server, owner) = (start(&[]), key("owner"));
    let fetched = |flags: &[&str], expected| {
        let copy = folder(&[]);
        anyone(&server, &[&["fetch", PREFIX, text(copy.path())], flags].concat()).text();
        assert_files(copy.path(), &[("a", expected)]);
    };
    ring0(&server, &["publish", text(folder(&[("a", "key")]).path()), PREFIX]).text();
    let first = deploy(&server, &[("a", "first")], &[]);
    let by_owner = format!("--require-signer={}", owner.verifier());
    anyone(&server, &["fetch", PREFIX, text(folder(&[]).path()), &by_owner])
        .fails(6, &["signed by"]);
    deploy(&server, &[("a", "sealed")], &["-k", &secret(&owner)]);
    deploy(&server, &[("a", "live")], &[]);
    fetched(&[], "live");
    fetched(&["--release", &first], "first");
    fetched(&[&by_owner], "sealed");
    fetched(&["--keys"], "key");
}

#[test]
fn nothing_is_written_outside_the_folder() {
    let (server, outside) = (start(&[]), folder(&[("copy/keep", "")]));
    let copy = outside.path().join("copy");
    store_release(&server, "folder\td\nlink\td/top\t..\nlink\tout\td/top/..\n", &[]);
    anyone(&server, &["fetch", PREFIX, text(&copy)])
        .fails(1, &["out: ", "leads out of the folder"]);
    assert!(copy.join("out").symlink_metadata().is_err());

    deploy(&server, &[("through/file", "x")], &[]);
    symlink("..", copy.join("through")).unwrap();
    anyone(&server, &["fetch", PREFIX, text(&copy)]).fails(1, &["it is a link, not a folder"]);
    assert!(!outside.path().join("file").exists());
}
