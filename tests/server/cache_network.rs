//! An origin, a middle edge and three outer ones, each on a host of its own.

use hppr::client::status::{Source, read_page};
use hppr::packet::Packet;
use hppr::wire::Command;

use crate::edge::await_log;
use crate::support::{Host, Network, Server, eventually, noise, seal};

fn serve(host: &Host, upstream: Option<&Host>) -> Server {
    let binds = ["tcp", "udp"].map(|scheme| format!("{scheme}+{}:4777", host.address));
    let upstream = upstream.map(|upstream| format!("--upstream=tcp+{}:4777", upstream.address));
    let launch = Server::launch().shards(1).binds(&[&binds[0], &binds[1]]).under(&host.entering());
    let server = launch.args(&Vec::from_iter(upstream.as_deref())).start();
    upstream.inspect(|_| await_log(&server, "caught up"));
    server
}

fn fetched_bytes(edge: &Server) -> u64 {
    let page = read_page(Source::Folder(edge.path()), "/status.json", &Default::default());
    serde_json::from_str::<serde_json::Value>(&page.unwrap()).unwrap()["fetched_bytes_total"]
        .as_u64()
        .unwrap()
}

#[test]
#[ignore = "needs user namespaces, iproute2, vde_switch and wirefilter"]
fn changes_reach_three_outer_edges_through_loss_delay_and_a_cut_wire() {
    let mut network = Network::new();
    let [origin_host, middle_host, reader, outer_hosts @ ..] =
        [(); 6].map(|()| network.add_host("10+3", "1"));
    let origin = serve(&origin_host, None);
    let middle = serve(&middle_host, Some(&origin_host));
    let outers = outer_hosts.each_ref().map(|host| serve(host, Some(&middle_host)));
    let mut writer = origin.unix().login(origin.ring0_identity());
    // By UDP, and by TCP for what is too large for that.
    let read = |host: &Host, name: &str| {
        reader.run(&[
            env!("CARGO_BIN_EXE_hppr"),
            "--via",
            &format!("udp+{}:4777", host.address),
            "get",
            name,
        ])
    };
    let await_everywhere = |name: &str, packet: &Packet| {
        for host in &outer_hosts {
            eventually(true, || read(host, name).is_some_and(|bytes| bytes == *packet.bytes()));
        }
    };

    let large = seal("//u/a//large", noise(1, 300_000));
    writer.store(&large);
    await_everywhere("//u/a//large", &large);
    assert_eq!(fetched_bytes(&middle), large.bytes().len() as u64);
    let versions = Vec::from_iter((0..8).map(|number| seal("//u/a//k", format!("{number}"))));
    for packet in &versions[..7] {
        writer.store(packet);
        await_everywhere("//u/a//k", packet);
    }

    origin_host.set_plugged(false);
    writer.store(&versions[7]);
    await_log(&middle, "is away, so this edge serves what it has");
    outers.iter().for_each(|outer| await_log(outer, "each of its names is asked for"));
    await_everywhere("//u/a//k", &versions[6]);
    origin_host.set_plugged(true);
    await_everywhere("//u/a//k", &versions[7]);
    writer.call(Command::Detach, versions[7].hash().to_string()).data();
    await_everywhere("//u/a//k", &versions[6]);
    await_everywhere("//u/a//large", &large);
    for edge in outers.iter().chain([&middle]) {
        assert!(fetched_bytes(edge) < 2 * large.bytes().len() as u64);
    }
}
