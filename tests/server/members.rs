//! MEMBERS, and delegation.

use hppr::packet::Packet;
use hppr::wire::Command;
use hppr::wire::RefusalKind::{Forbidden, Invalid, NotFound, Unauthorized};

use crate::support::{Reply, Server, by_hash, key, list_of, member, plex, sealed_lines, version};

fn members(server: &Server, address: &str) -> Reply {
    server.ring0().call(Command::Members, address)
}

fn verifiers(names: &[&str]) -> Vec<String> {
    let mut rows: Vec<_> = names.iter().map(|name| key(name).verifier().to_string()).collect();
    rows.sort();
    rows
}

fn delegate(group: &str, name: &str) -> String {
    format!("Member-Delegate: {group}|{}\n", key(name).verifier())
}

fn store_list(server: &Server, group: &str, signer: &str, lines: &str) -> Packet {
    let list = sealed_lines(&key(signer), &list_of(group), lines);
    server.ring0().store(&list);
    list
}

fn lab(lines: &str) -> Server {
    let server = Server::start();
    server.ring0().make_group("lab", &["r.. //lab/doc/"], lines);
    server.ring0().store(&plex("//lab/doc//k", "x"));
    server
}

fn is_admitted(server: &Server, name: &str) -> bool {
    server.in_group("lab", name).get("//lab/doc//k").refusal().is_none()
}

#[test]
fn rows_and_tags_are_sorted_and_a_repeated_member_gets_all_its_tags() {
    let (ann, bob) = (key("ann").verifier(), key("bob").verifier());
    let server = lab(&format!("Member: {bob}\nMember: {ann} z b\n{}", delegate("", "boss")));
    let list = store_list(&server, "lab", "boss", &format!("Member: {ann} b a\n"));
    let mut rows = [format!("{ann} a b z"), bob.to_string()];
    rows.sort();
    assert_eq!(members(&server, "//lab").rows(), rows);
    assert_eq!(members(&server, "//lab/").rows(), rows);
    assert_eq!(server.in_group("lab", "bob").call(Command::Members, "//lab").rows(), rows);
    let by_signer = format!("{}/|/seal/{}", list_of("lab"), key("boss").verifier());
    for address in [version(&list), by_hash(&list), by_signer, list_of("lab")] {
        assert_eq!(members(&server, &address).rows(), [format!("{ann} a b")]);
    }
    members(&server, "//nowhere").error(NotFound);
    for address in ["", "//", "lab", "//lab/doc//k"] {
        members(&server, address).error(Invalid);
    }
}

#[test]
fn an_empty_group_or_verifier_is_that_of_the_list_that_holds_the_line() {
    let server = lab(&format!("Member-Delegate: hr|\n{}", delegate("far", "boss")));
    server.ring0().configure(&list_of("hr"), &member("ann"));
    store_list(
        &server,
        "far",
        "boss",
        &format!("Member-Delegate: hr|\n{}", delegate("", "deputy")),
    );
    store_list(&server, "hr", "boss", &member("bob"));
    store_list(&server, "far", "deputy", &member("cy"));
    store_list(&server, "lab", "deputy", &member("eve"));
    assert_eq!(members(&server, "//lab").rows(), verifiers(&["ann", "bob", "cy"]));
    assert_eq!(
        ["ann", "bob", "cy", "eve", "boss"].map(|name| is_admitted(&server, name)),
        [true, true, true, false, false]
    );
}

#[test]
fn a_cycle_is_followed_once() {
    let server = lab(&format!("Member-Delegate: |\n{}", delegate("", "one")));
    store_list(&server, "lab", "one", &(member("ann") + &delegate("", "two")));
    store_list(&server, "lab", "two", &(member("bob") + &delegate("", "one")));
    assert_eq!(members(&server, "//lab").rows(), verifiers(&["ann", "bob"]));
}

#[test]
fn delegation_goes_eight_deep() {
    let server = lab(&delegate("", "1"));
    for depth in 1..8 {
        store_list(&server, "lab", &depth.to_string(), &delegate("", &(depth + 1).to_string()));
    }
    store_list(&server, "lab", "8", &member("ann"));
    assert_eq!(members(&server, "//lab").rows(), verifiers(&["ann"]));
    store_list(&server, "lab", "9", &member("bob"));
    store_list(&server, "lab", "8", &(member("ann") + &delegate("", "9")));
    assert!(members(&server, "//lab").error(Invalid).contains(delegate("", "9").trim_end()));
    assert!(is_admitted(&server, "ann") && !is_admitted(&server, "bob"));
    // The shortest way to a list is the one that counts.
    server.ring0().configure(&list_of("lab"), &(delegate("", "1") + &delegate("", "8")));
    assert_eq!(members(&server, "//lab").rows(), verifiers(&["ann", "bob"]));
}

#[test]
fn a_pin_holds_one_version_for_as_long_as_it_is_indexed() {
    let pinned = sealed_lines(&key("boss"), &list_of("hr"), &member("ann"));
    let pin = version(&pinned).split_once("/seal/").unwrap().1.to_owned();
    let server = lab(&format!("Member-Delegate: hr|{pin}\n"));
    store_list(&server, "hr", "boss", &member("bob"));
    members(&server, "//lab").error(Invalid);
    server.ring0().store(&pinned);
    assert_eq!(members(&server, "//lab").rows(), verifiers(&["ann"]));
    assert!(is_admitted(&server, "ann") && !is_admitted(&server, "bob"));
    server.ring0().call(Command::Detach, pinned.hash().to_string()).data();
    assert!(!is_admitted(&server, "ann") && !is_admitted(&server, "bob"));
}

#[test]
fn an_unresolved_line_admits_nobody_and_is_named() {
    let server = lab(&member("ann"));
    store_list(&server, "lab", "boss", &member("bob"));
    assert_eq!(
        server.in_group("lab", "bob").get("//lab/doc//k").error(Unauthorized),
        "not a member"
    );
    let boss = key("boss").verifier();
    for value in [
        format!("|{boss} +admin"),
        format!("none|{boss}"),
        format!("|{boss}/1"),
        boss.to_string(),
        "| *".into(),
    ] {
        let line = format!("Member-Delegate: {value}");
        server.ring0().configure(&list_of("lab"), &format!("{}{line}\n", member("ann")));
        assert!(is_admitted(&server, "ann"));
        let refused = server.in_group("lab", "bob").get("//lab/doc//k").error(Unauthorized);
        for detail in [members(&server, "//lab").error(Invalid), refused] {
            assert!(
                detail.contains("MEMBERS resolution failed") && detail.contains(&line),
                "{detail}"
            );
        }
    }
}

#[test]
fn only_the_repositorys_list_reaches_into_lists_that_the_caller_may_not_read() {
    let server = lab(&delegate("hr", "boss"));
    store_list(&server, "hr", "boss", &member("ann"));
    let own = store_list(&server, "lab", "ann", &delegate("hr", "boss"));
    let mut ann = server.in_group("lab", "ann");
    assert_eq!(ann.call(Command::Members, "//lab").rows(), verifiers(&["ann"]));
    ann.get(&version(&own)).is(&own);
    ann.call(Command::Members, version(&own)).error(Forbidden);
    ann.call(Command::Members, list_of("hr")).error(Forbidden);
    let both = server.ring0().make_account("both", &["r.. //lab/", "r.. //hr/"]);
    assert_eq!(
        server.login(&both).call(Command::Members, version(&own)).rows(),
        verifiers(&["ann"])
    );
}

#[test]
fn an_expansion_reads_at_most_1024_lists() {
    let server = lab(&member("ann"));
    let (mut ring0, boss) = (server.ring0(), key("boss"));
    let mut store =
        |group: &str, lines: &str| ring0.store(&sealed_lines(&boss, &list_of(group), lines));
    let leaves = |numbers: std::ops::Range<usize>| -> String {
        numbers.map(|number| format!("Member-Delegate: g{number}|\n")).collect()
    };
    for number in 0..1022 {
        store(&format!("g{number}"), &member(&number.to_string()));
    }
    store("left", &leaves(0..511));
    store("right", &leaves(511..1021));
    server
        .ring0()
        .configure(&list_of("lab"), &(delegate("left", "boss") + &delegate("right", "boss")));
    assert_eq!(members(&server, "//lab").rows().len(), 1021);
    store("right", &leaves(511..1022));
    assert!(members(&server, "//lab").error(Invalid).contains("g1021|"));
    assert!(is_admitted(&server, "1020") && !is_admitted(&server, "1021"));
}

#[test]
fn delegation_goes_depth_first_and_a_list_counts_by_its_shortest_path() {
    let server = lab(&(delegate("g1", "a") + &delegate("second", "b")));
    store_list(&server, "g1", "a", &delegate("first", "c"));
    let detail = members(&server, "//lab").error(Invalid);
    assert!(detail.contains(delegate("first", "c").trim_end()), "{detail}");

    // The long way reaches g8 first, where its own line is one step too far.
    for step in 1..9 {
        store_list(&server, &format!("g{step}"), "a", &delegate(&format!("g{}", step + 1), "a"));
    }
    store_list(&server, "g9", "a", &member("far"));
    store_list(&server, "second", "b", &delegate("g8", "a"));
    assert_eq!(members(&server, "//lab").rows(), verifiers(&["far"]));
}
