//! Who may read what at a cache edge.

use hppr::packet::Packet;
use hppr::wire::RefusalKind::{Busy, Forbidden, Internal, NotFound};

use crate::cache_edge::{await_feed, await_state, cache_edge, store_all};
use crate::edge::await_log;
use crate::set_policy;
use crate::support::{
    Proxy, Server, account_part, by_hash, key, member, noise, plex, seal, version,
};

fn signer(prefix: &str) -> String {
    format!("{prefix}=ring1:cache|{}", *key("cache").reveal())
}

#[test]
fn what_is_fetched_with_an_account_is_private_until_the_edge_says_otherwise() {
    let [public, private] = [(); 2].map(|()| Server::start());
    private.ring0().make_account("cache", &["r.l //"]);
    let (secret, stray) =
        (seal("//u/staff//k", "x"), plex("//u/a//stray", "under the public prefix"));
    let blob = Packet::blob(b"x").unwrap();
    store_all(&private, [&secret, &stray, &blob]);
    let link = Proxy::to(&private);
    let flags = [
        "--upstream",
        &format!("//u/staff/={}", link.via()),
        "--upstream-signer",
        &signer("//u/staff/"),
    ];
    let edge = cache_edge(&public.socket_via(), &flags);

    let assert_hidden = || {
        let mut reader = edge.anyone();
        reader.get("//u/staff//k").error(Forbidden);
        reader.get(&version(&secret)).error(Forbidden);
        reader.get(&by_hash(&secret)).error(NotFound);
        reader.get(&by_hash(&stray)).error(NotFound);
        assert_eq!(reader.tips("//u/").rows(), [""; 0]);
        reader.list("//u/").error(NotFound);
    };
    assert_hidden();
    edge.anyone().get(&by_hash(&blob)).error(NotFound);
    assert!(!link.has_carried("////"));
    let ann = edge.ring0().make_account("ann", &["r.l //u/"]);
    for address in ["//u/staff//k".into(), version(&secret), by_hash(&secret)] {
        edge.login(&ann).get(&address).is(&secret);
    }
    edge.login(&ann).get(&by_hash(&stray)).error(NotFound);
    assert_hidden();

    let mut feed = edge.anyone().watch("//u/").ok().unwrap();
    let shown = plex("//u/a//shown", "");
    await_feed(&private, &edge, "//u/staff//");
    public.ring0().store(&shown);
    assert_eq!(feed.event(), format!("+ {}", version(&shown)));
}

#[test]
fn a_change_of_the_origins_rules_withdraws_for_good() {
    let mut origin = Server::start();
    let (kept, small, large) =
        (plex("//u/a//k", "x"), seal("//u/b//k", "x"), plex("//u/b//large", noise(1, 1 << 20)));
    store_all(&origin, [&kept, &small, &large]);
    let middle = cache_edge(&origin.socket_via(), &[]);
    let mut outer = cache_edge(&middle.socket_via(), &[]);
    let addresses = [&small, &large].map(|packet| [version(packet), by_hash(packet)]);
    for address in addresses.as_flattened() {
        outer.anyone().get(address).packet();
    }
    set_policy(&origin, "anyone", &["r.l //u/", "d.d //u/b/"]);
    await_feed(&origin, &outer, "//u/a//");
    outer.anyone().get("//u/a//k").is(&kept);
    outer.anyone().get(&addresses[0][0]).error(Forbidden);
    outer.ring0().get(&addresses[0][1]).error(NotFound);

    // What has not been asked for since is not served stale either.
    origin.kill();
    outer.stop();
    outer.restart();
    for edge in [&middle, &outer] {
        edge.anyone().get("//u/a//k").is(&kept);
        addresses[1].iter().for_each(|address| drop(edge.anyone().get(address).error(Busy)));
    }
}

#[test]
fn a_revoked_login_withdraws_everything_down_the_chain() {
    let mut origin = Server::start();
    origin.ring0().make_account("cache", &["r.l //u/"]);
    let packet = plex("//u/a//k", "x");
    origin.ring0().store(&packet);
    let middle = cache_edge(&origin.socket_via(), &["--upstream-signer", &signer("//u/")]);
    middle.anyone().get("//u/a//k").error(Forbidden);
    set_policy(&middle, "anyone", &["r.l //u/"]);
    let outer = cache_edge(&middle.socket_via(), &[]);
    outer.anyone().get("//u/a//k").is(&packet);

    origin.ring0().configure(&account_part("cache", "members"), &member("another"));
    await_state(&middle, "unwatched");
    await_log(&outer, "does not let this edge watch");
    assert!(middle.anyone().get("//u/a//k").error(Internal).contains("login"));
    outer.anyone().get("//u/a//k").error(Internal);
    origin.kill();
    for edge in [&middle, &outer] {
        edge.anyone().get("//u/a//k").error(Busy);
    }
}

#[test]
fn a_name_that_the_feed_leaves_out_is_not_kept() {
    let origin = Server::start();
    set_policy(&origin, "anyone", &["r.l //u/", "..d //u/unlisted/"]);
    let link = Proxy::to(&origin);
    let middle = cache_edge(&link.via(), &[]);
    let outer = cache_edge(&middle.socket_via(), &[]);
    outer.anyone().get("//u/unlisted//k").error(NotFound);
    for data in ["first", "second"] {
        let packet = plex("//u/unlisted//k", data);
        origin.ring0().store(&packet);
        outer.anyone().get("//u/unlisted//k").is(&packet);
        outer.anyone().get("//u/listed//k").error(NotFound);
    }
    assert_eq!(link.count("//u/listed//k"), 3, "a GET, and a LIST from each edge");
}
