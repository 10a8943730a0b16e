//! The async client's calls, on the connection that its clones share.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use futures_util::{FutureExt, TryStreamExt};
use hppr::client::tokio::Client;
use hppr::client::{Credential, Error, Identity, Options};
use hppr::packet::{Coordinate, Packet, Urc};
use hppr::wire::{Command, IfTip, RefusalKind, Scheme, Via};

use crate::mock;
use crate::support::{Proxy, Server, key, member, noise, on_tokio, plex, seal};

pub fn ring0_of(server: &Server) -> Identity {
    Identity::Ring1 { name: "ring0".into(), credential: Credential::Key(server.ring0_key()) }
}

pub async fn ring0_at(server: &Server, via: &str) -> Client {
    Client::connect(&via.parse().unwrap(), ring0_of(server)).await.unwrap()
}

fn name(packet: &Packet) -> Urc {
    packet.head().plex.unwrap().coordinate().into()
}

/// Spawning it shows that every future is `Send`.
async fn run_every_call(client: Client, api: String) -> Result<(), Error> {
    let (at, prefix) = (format!("//lab/{api}//k"), format!("//lab/{api}//").parse().unwrap());
    let (coordinate, sealed): (Coordinate, _) = (at.parse().unwrap(), seal(&at, noise(1, 3 << 20)));
    assert!(client.hello().await?.accepts(Command::Store));
    assert_eq!(client.store_if(&sealed, IfTip::None).await?[0], sealed.hash());
    assert_eq!(client.headers(&name(&sealed)).await?.head().hash(), sealed.hash());
    let newer = client.next_version(&coordinate).await?.build(b"newer").unwrap();
    assert!(client.store_if(&newer, IfTip::None).await.unwrap_err().is_conflict());
    client.store(&newer.inner().unwrap()).await?;
    client.store_thin(newer.thin().unwrap()).await?;
    assert!(client.get(&name(&sealed)).await? == newer);
    assert!(client.resolve(&name(&sealed), Some(key("author").verifier())).await? == sealed);
    let headers = [("Group", "lab"), ("API", api.as_str()), ("Key", "added")];
    let added = client.add(&headers, b"1").await?;
    client.add_if(&headers, b"2", IfTip::Is(added[0])).await?;
    client.ingest(&seal(&format!("//lab/{api}//delivered"), "")).await?;
    assert_eq!(client.list(&prefix).await?, ["added/", "delivered/", "k/"]);
    assert_eq!(
        client.tips_pages(&prefix).try_collect::<Vec<_>>().await?.concat(),
        client.tips(&prefix).await?
    );
    assert_eq!(client.versions(&prefix).await?.len(), 7);
    assert_eq!(client.members("lab").await?[0].verifier, key("author").verifier());
    client.detach(newer.hash()).await?;
    client.delete(&coordinate, None).await?;
    assert!(client.resolve(&name(&sealed), None).await.unwrap_err().is_absent());
    assert_eq!(client.detach_all_versions(&coordinate).await?.len(), 3);
    Ok(())
}

#[test]
fn every_call_works_over_every_session_transport() {
    let launch = Server::launch().binds(&["tcp+127.0.0.1:0", "ws+127.0.0.1:0", "http+127.0.0.1:0"]);
    let server = launch.args(&["--default-password=sesame"]).start();
    server.ring0().make_group("lab", &["rwl //lab/"], &member("author"));
    let vias = [
        server.via(Scheme::Tcp).to_string(),
        server.via(Scheme::Ws).to_string(),
        server.socket_via(),
        server.address(Scheme::Tcp).to_string(),
    ];
    on_tokio(async {
        for (number, via) in vias.iter().enumerate() {
            let (mut options, credential) = (Options::default(), Credential::password("sesame"));
            options.page_rows = 2;
            let identity = Identity::Ring1 { name: "ring0".into(), credential };
            let client =
                Client::connect_with(&via.parse().unwrap(), identity, options).await.unwrap();
            tokio::spawn(run_every_call(client, number.to_string())).await.unwrap().unwrap();
        }
        let error = Client::connect(server.via(Scheme::Http), Identity::Anyone).await.unwrap_err();
        assert!(error.to_string().contains("use tcp, unix, ws or wss"), "{error}");
    });
}

#[test]
fn udp_reads_side_by_side_and_falls_back_on_tcp() {
    let mut server = Server::launch().binds(&["127.0.0.1:0"]).start();
    let packets = [plex("//u/a//small", "x"), plex("//u/a//large", noise(1, 100_000))];
    packets.iter().for_each(|packet| server.ring0().store(packet));
    on_tokio(async {
        let client = Client::connect(server.via(Scheme::Udp), Identity::Anyone).await.unwrap();
        let addresses = Vec::from_iter(packets.iter().cycle().take(40).map(name));
        let read = try_join_all(addresses.iter().map(|address| client.get(address))).await.unwrap();
        assert!(read.iter().eq(packets.iter().cycle().take(40)));
        assert!(matches!(client.store(&packets[0]).await, Err(Error::Unsupported(_))));
        server.kill();
        assert!(matches!(client.get(&addresses[0]).await, Err(Error::Connect { .. })));
    });
}

#[test]
fn tasks_share_one_connection_and_dropped_calls_mix_nothing_up() {
    let server = Server::start();
    let (proxy, packets) = (
        Proxy::to(&server),
        Vec::from_iter((0..50).map(|n| plex(&format!("//u/a//{n}"), noise(n, n as usize * 997)))),
    );
    on_tokio(async {
        let client = ring0_at(&server, &proxy.via()).await;
        try_join_all(packets.iter().map(|packet| client.store(packet))).await.unwrap();
        let read = |task: u64| {
            let (client, packets, mut rng) =
                (client.clone(), packets.clone(), fastrand::Rng::with_seed(task));
            tokio::spawn(async move {
                for _ in 0..40 {
                    let (wanted, unwanted) =
                        (rng.choice(&packets).unwrap(), name(rng.choice(&packets).unwrap()));
                    let mut dropped = Box::pin(client.get(&unwanted));
                    // It is dropped before it is queued, before it is sent, or in flight.
                    for _ in 0..rng.u8(..3) {
                        if (&mut dropped).now_or_never().is_some() {
                            break;
                        }
                        tokio::task::yield_now().await;
                    }
                    drop(dropped);
                    assert!(client.get(&name(wanted)).await.unwrap() == *wanted);
                }
            })
        };
        try_join_all((0..16).map(read)).await.unwrap();
        assert_eq!(proxy.count("API: 🖧HELLO"), 1);
        assert!(proxy.count("API: 🖧GET") > 16 * 40, "no call was dropped in flight");

        // A request that is sent again as it was signed still meets the present tip.
        let newer = plex("//u/a//0", "newer");
        client.store(&newer).await.unwrap();
        assert!(client.get(&name(&newer)).await.unwrap() == newer);
    });
}

#[test]
fn a_lost_connection_fails_its_calls_and_the_next_connects_again() {
    let server = Server::start();
    let (proxy, packet) = (Proxy::to(&server), plex("//u/a//k", "the very data"));
    on_tokio(async {
        let (mut options, via) = (Options::default(), proxy.via().parse::<Via>().unwrap());
        options.timeout = Duration::from_secs(1);
        let client = Client::connect_with(&via, ring0_of(&server), options).await.unwrap();
        client.store(&packet).await.unwrap();
        proxy.hold(Some("🖧GET"));
        let address = name(&packet);
        let failures = join_all((0..3).map(|_| client.get(&address))).await;
        assert!(
            matches!(failures[..], [Err(Error::Timeout(_)), Err(Error::Disconnected(_)), Err(_)]),
            "{failures:?}"
        );
        proxy.hold(None);
        assert!(client.get(&address).await.unwrap() == packet);
        proxy.break_connections();
        // An idle connection has no time-out, and one that has ended is replaced without an error.
        tokio::time::sleep(Duration::from_millis(1200)).await;
        assert!(client.get(&address).await.unwrap() == packet);

        let lying = Proxy::rewriting(&server, "the very data", "the wery data");
        let client = ring0_at(&server, &lying.via()).await;
        assert!(client.get(&address).await.unwrap_err().is_unverified());
        assert_eq!(client.list(&"//u/a//".parse().unwrap()).await.unwrap(), ["k/"]);
    });
}

#[test]
fn what_cannot_be_sent_fails_alone() {
    let via = mock::session(|_, _| Some(mock::refusal("ERROR NOT_FOUND no")));
    on_tokio(async {
        let (client, packet) =
            (Client::connect(&via, Identity::Anyone).await.unwrap(), plex("//u/a//k", ""));
        assert!(matches!(client.store_if(&packet, IfTip::None).await, Err(Error::Unsupported(_))));
        assert_eq!(
            client.get(&name(&packet)).await.unwrap_err().refusal_kind(),
            Some(RefusalKind::NotFound)
        );
    });
}

#[cfg(feature = "object-store")]
#[test]
fn writes_from_many_tasks_go_on_across_a_takeover_and_take_effect_once() {
    use crate::support::{MockBucket, Site};

    let bucket = MockBucket::start();
    let [(mut first, _a), (second, _b)] = Site::on(&bucket, "bucket", "3s").start_pair();
    on_tokio(async {
        let vias = Site::vias([&second, &first]);
        let client =
            Client::connect_any(&vias, ring0_of(&first), Options::default()).await.unwrap();
        assert_eq!(client.via(), vias[1]);
        let write = |task: usize| {
            let client = client.clone();
            tokio::spawn(async move {
                for number in 0..20 {
                    client
                        .add(&[("API", "a"), ("Key", &format!("{task}/{number}"))], b"x")
                        .await
                        .unwrap();
                }
            })
        };
        let writers = Vec::from_iter((0..8).map(write));
        let prefix = "//u/a//".parse().unwrap();
        while client.tips(&prefix).await.unwrap().len() < 16 {}
        first.kill();
        try_join_all(writers).await.unwrap();
        assert_eq!(
            (client.versions(&prefix).await.unwrap().len(), client.via()),
            (160, vias[0].clone())
        );
    });
}
