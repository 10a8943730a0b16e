//! The async client's feeds, content, EXCHANGE and live streams.

use std::future::ready;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt, TryStreamExt};
use hppr::client::tokio::Watch;
use hppr::client::{
    ContentOptions, Delivery, Error, Event, ExchangeItem, StreamOptions, SubscribeOptions,
    Transfer, WatchOptions,
};
use hppr::packet::{Packet, Urc};
use hppr::wire::{IfTip, Scheme};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::async_client::ring0_at;
use crate::support::{Proxy, Server, at, key, noise, on_tokio, plex};

async fn await_added(watch: &mut Watch, packet: &Packet) {
    let wanted = Event::Added(packet.head().version().unwrap());
    while watch.next().await.unwrap().unwrap() != wanted {}
}

#[test]
fn a_watch_resumes_after_a_restart_and_ends_where_it_cannot() {
    let mut server = Server::start();
    let (prefix, packets) =
        ("//u/a/".parse().unwrap(), [1, 2].map(|n| plex(&format!("//u/a//{n}"), "")));
    on_tokio(async {
        let (client, mut options) =
            (ring0_at(&server, &server.socket_via()).await, WatchOptions::default());
        let mut watch = client.watch(&prefix, &options).await.unwrap();
        options.since = watch.cursor().cloned();
        client.store(&packets[0]).await.unwrap();
        await_added(&mut watch, &packets[0]).await;
        server.restart();
        server.ring0().store(&packets[1]);
        // A reader that stops waiting, here in the middle of resuming, loses nothing.
        let wanted = Event::Added(packets[1].head().version().unwrap());
        while watch.next().now_or_never().map(|event| event.unwrap().unwrap()).as_ref()
            != Some(&wanted)
        {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }

        options.resume_for = Some(Duration::from_millis(100));
        let mut replay = client.watch(&prefix, &options).await.unwrap();
        await_added(&mut replay, &packets[0]).await;
        let mut audit = client.audit("command=LIST").await.unwrap();
        client.list(&prefix).await.unwrap();
        assert!(audit.next().await.unwrap().unwrap().contains("//u/a/"));
        server.kill();
        let rest: Vec<_> = replay.collect().await;
        assert!(rest.last().unwrap().as_ref().is_err_and(Error::is_network));
        assert!(audit.next().await.unwrap().is_err() && audit.next().await.is_none());
    });
}

#[test]
fn content_of_any_size_goes_in_and_out_as_streams() {
    let server = Server::start();
    on_tokio(async {
        let client = ring0_at(&server, &server.socket_via()).await;
        for (len, piece_bytes) in [(0, 100), (100, 100), (60_001, 100), (5 << 20, 1 << 20)] {
            let (content, client) = (noise(len as u64, len), client.clone());
            let copy = async move {
                let (mut options, name) = (ContentOptions::default(), format!("//u/a//{len}"));
                (options.piece_bytes, options.length, options.if_tip) =
                    (piece_bytes, Some(len as u64), Some(IfTip::None));
                let mut writer = client.write_content(at(&name), &options).await.unwrap();
                tokio::io::copy(&mut &content[..], &mut writer).await.unwrap();
                assert!(
                    client.resolve(&name.parse().unwrap(), None).await.unwrap_err().is_absent()
                );
                writer.shutdown().await.unwrap();
                let packet = client.resolve(&name.parse().unwrap(), None).await.unwrap();
                assert!(writer.write_all(b"late").await.is_err());
                assert_eq!(writer.finish().await.unwrap()[0], packet.hash());
                let (mut reader, mut read) = (client.read_content(&packet).unwrap(), Vec::new());
                reader.read_to_end(&mut read).await.unwrap();
                assert!(read == content && reader.total_len() == len as u64);
            };
            tokio::spawn(copy).await.unwrap();
        }
    });
}

#[test]
fn a_failed_piece_never_passes_for_the_end_or_for_success() {
    let server = Server::start();
    let proxy = Proxy::rewriting(&server, "2222", "2223");
    on_tokio(async {
        let (client, mut options) =
            (ring0_at(&server, &proxy.via()).await, ContentOptions::default());
        options.piece_bytes = 4;
        let mut writer = client.write_content(at("//u/a//k"), &options).await.unwrap();
        writer.write_all(b"111122223333").await.unwrap();
        writer.finish().await.unwrap();
        let packet = server.ring0().get("//u/a//k").packet();
        let (mut reader, mut read) = (client.read_content(&packet).unwrap(), Vec::new());
        let error = reader.read_to_end(&mut read).await.unwrap_err();
        assert!(error.downcast::<Error>().unwrap().is_unverified() && read == b"1111");
        assert!(reader.read(&mut [0]).await.is_err());

        proxy.refuse(Some("5555"));
        let mut writer = client.write_content(at("//u/a//cut"), &options).await.unwrap();
        writer.write_all(b"44445555666").await.unwrap();
        assert!(writer.flush().await.is_err());
        proxy.refuse(None);
        assert!(writer.finish().await.is_err());
        assert!(client.get(&"//u/a//cut".parse().unwrap()).await.unwrap_err().is_absent());
    });
}

#[test]
fn exchange_moves_packets_both_ways() {
    let server = Server::start();
    let [ours, theirs] = [1, 2].map(|seed| plex(&format!("//u/a//{seed}"), noise(seed, 4 << 20)));
    let address = |packet: &Packet| Urc::from(packet.head().version().unwrap());
    server.ring0().store(&theirs);
    on_tokio(async {
        let (client, mut received) = (ring0_at(&server, &server.socket_via()).await, Vec::new());
        let items = [ExchangeItem::Have(address(&ours)), ExchangeItem::Need(address(&theirs))];
        let receive = |_, packet| {
            received.push(packet);
            ready(Ok(()))
        };
        let transfers =
            client.exchange(&items, |_| ready(Ok(ours.clone())), receive).await.unwrap();
        assert!(
            matches!(transfers[..], [Transfer::Moved, Transfer::Moved]) && received == [theirs]
        );
    });
    server.assert_has([&ours]);
}

#[test]
fn a_live_stream_reaches_its_subscriber_and_ends_durably() {
    let server = Server::launch().binds(&["tcp+127.0.0.1:0", "ws+127.0.0.1:0"]).start();
    on_tokio(async {
        for scheme in [Scheme::Tcp, Scheme::Ws] {
            let client = ring0_at(&server, &server.via(scheme).to_string()).await;
            let (prefix, mut options) =
                (format!("//u/{scheme}//").parse().unwrap(), SubscribeOptions::default());
            options.unverified = true;
            let mut publisher =
                client.stream_pub(&prefix, key("author"), &StreamOptions::default()).await.unwrap();
            publisher.send(b"early").await.unwrap();
            let mut subscriber = client.stream_sub(&prefix, &options).await.unwrap();
            assert!(matches!(subscriber.next().await, Some(Ok(Delivery::Unverified(_)))));
            let publishing = tokio::spawn(async move {
                publisher.send(&noise(1, 3 << 20)).await?;
                publisher.finish().await
            });
            let mut data = Vec::new();
            while let Some(delivery) = subscriber.try_next().await.unwrap() {
                if let Delivery::Segment(seal) = delivery {
                    data.extend_from_slice(seal.data());
                }
            }
            publishing.await.unwrap().unwrap();
            assert!(data == [b"early", &noise(1, 3 << 20)[..]].concat());
            assert_eq!(client.tips(&prefix).await.unwrap().len(), 4);
        }
    });
}
