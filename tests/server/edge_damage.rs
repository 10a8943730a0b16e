//! Damaged records at an origin and on its edges.

use hppr::packet::Packet;
use hppr::wire::RefusalKind::Internal;

use crate::damage_tools::{Image, Part};
use crate::edge::{await_log, await_step, follow, manifest, versions};
use crate::gc::store_all;
use crate::monitoring::{METRICS, metric};
use crate::set_policy;
use crate::support::{
    Server, by_hash, damage, eventually, key, lines, noise, plex, rows_after, seal, version,
};

#[test]
fn an_edge_goes_past_damage_at_its_origin_and_fetches_the_repair() {
    for len in [120, 120_000] {
        let mut origin = Server::start();
        let (hit, piece) = (plex("//u/a//b", noise(1, len)), Packet::blob(&noise(2, len)).unwrap());
        let linking = manifest("//u/a//c", &[(&piece, len as u64)]);
        let [first, last] = ["//u/a//a", "//u/a//d"].map(|name| plex(name, "sound"));
        store_all(&origin, &[&first, &hit, &piece, &linking, &last]);
        origin.stop();
        for packet in [&hit, &piece] {
            drop(damage(origin.path(), &packet.data()[..50]));
        }
        origin.restart();
        let reply = origin.anyone().offer(&lines("NEED", &[&hit, &piece]));
        assert_eq!(rows_after("FIN", &reply), lines("DENY", &[&hit, &piece]));

        let mut edge = follow(&origin.socket_via(), &[METRICS]);
        assert_eq!(versions(&edge, "//u/"), [version(&first), version(&last)]);
        let line = format!("cannot copy {} yet: ERROR INTERNAL the record of", version(&hit));
        assert!(edge.stderr().contains(&line) && edge.stderr().contains("but for 2 versions"));
        edge.restart();
        await_log(&edge, "caught up");
        assert_eq!(metric(&edge, "edge_incomplete_versions"), 2.0);
        store_all(&origin, &[&hit, &piece]);
        await_step(&origin, &edge);
        [&hit, &piece]
            .into_iter()
            .for_each(|packet| edge.anyone().get(&by_hash(packet)).is(packet));
        eventually(0.0, || metric(&edge, "edge_incomplete_versions"));
    }
}

#[test]
fn an_edge_keeps_its_copy_of_what_is_damaged_at_the_origin() {
    let mut origin = Server::start();
    origin.ring0().make_account("mirror", &["rwl //u/"]);
    let packets = [plex("//u/a//small", noise(1, 120)), plex("//u/a//large", noise(2, 120_000))];
    store_all(&origin, &packets.each_ref());
    let signer = format!("ring1:mirror|{}", *key("mirror").reveal());
    let edge = follow(&origin.socket_via(), &["--follow-signer", &signer]);
    origin.stop();
    packets.iter().for_each(|packet| drop(damage(origin.path(), &packet.data()[..50])));
    origin.restart();
    // That leads to a full comparison, and the next write shows that it has ended.
    set_policy(&origin, "mirror", &["rwl //u/", "r.l //v/"]);
    origin.ring0().store(&plex("//u/a//next", ""));
    eventually(3, || versions(&edge, "//u/").len());
    origin.ring0().store(&plex("//u/a//last", ""));
    eventually(4, || versions(&edge, "//u/").len());
    edge.assert_has(&packets);
}

#[test]
fn an_edge_repairs_its_own_damaged_records() {
    let origin = Server::start();
    let (small, large) =
        (seal("//u/a//small", noise(1, 120)), plex("//u/a//large", noise(2, 120_000)));
    let piece = Packet::blob(&noise(3, 120_000)).unwrap();
    store_all(&origin, &[&small, &large, &piece, &manifest("//u/a//m", &[(&piece, 120_000)])]);
    let mut edge = follow(&origin.socket_via(), &[METRICS]);
    edge.stop();
    let hit = [&small, &large, &piece];
    hit.iter().for_each(|packet| drop(damage(edge.path(), &packet.data()[..50])));
    edge.restart();
    for packet in hit {
        edge.ring0().get(&by_hash(packet)).error(Internal);
        eventually(true, || edge.anyone().get(&by_hash(packet)).0 == *packet.bytes());
    }
    eventually(0.0, || metric(&edge, "damaged_records"));
    edge.stop();
    assert_eq!(Image::of(edge.path()).verdicts(), ["repaired"; 3]);
}

#[test]
fn an_edge_fetches_again_the_records_that_it_has_lost() {
    let origin = Server::start();
    let edge = follow(&origin.socket_via(), &[]);
    let (small, piece) = (plex("//u/a//small", "x"), Packet::blob(&noise(1, 500)).unwrap());
    let inner = manifest("//u/a//inner", &[(&piece, 500)]);
    store_all(&origin, &[&small, &piece, &inner, &manifest("//u/a//outer", &[(&inner, 500)])]);
    await_step(&origin, &edge);
    // The cursor that it has saved must be past them.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    let (image, _) = Image::crashed_and_closed(edge);
    [&small, &piece].into_iter().for_each(|packet| image.records_of(packet)[0].flip(Part::Header));
    let edge = image.launch().args(&["--follow", &origin.socket_via()]).start();
    await_log(&edge, "caught up");
    assert!(edge.stderr().contains("the records there are lost"));
    [&small, &piece].into_iter().for_each(|packet| edge.anyone().get(&by_hash(packet)).is(packet));
}
