//! HTTP/2, as the `h2` crate's client sees it.

use bytes::Bytes;
use h2::client::SendRequest;
use hppr::wire::{Command, Scheme};
use http::{HeaderMap, Request};

use crate::certificates::Authority;
use crate::site::{HOST, ask, deploy_folder, prose};
use crate::support::{PATIENCE, Reply, Server, damage, message, noise, plex};
use crate::tool::{folder, write};

type Answer = Result<(u16, HeaderMap, Vec<u8>), h2::Error>;

fn with_client<T>(
    authority: &Authority,
    server: &Server,
    work: impl AsyncFnOnce(SendRequest<Bytes>) -> T,
) -> T {
    let connector = tokio_rustls::TlsConnector::from(authority.client_config(&["h2", "http/1.1"]));
    let run = async {
        let socket = tokio::net::TcpStream::connect(server.address(Scheme::Https)).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let stream = connector.connect(HOST.try_into().unwrap(), socket).await.unwrap();
        let builder =
            h2::client::Builder::new().initial_connection_window_size(1 << 20).handshake(stream);
        let (client, connection) = builder.await.unwrap();
        tokio::spawn(connection);
        tokio::time::timeout(PATIENCE, work(client)).await.unwrap()
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(run)
}

fn request(method: &str, path: &str) -> http::request::Builder {
    Request::builder().method(method).uri(format!("https://{HOST}{path}"))
}

async fn send(
    client: SendRequest<Bytes>,
    request: http::request::Builder,
    body: Vec<u8>,
) -> Answer {
    let (response, mut stream) =
        client.ready().await?.send_request(request.body(()).unwrap(), body.is_empty())?;
    if !body.is_empty() {
        stream.send_data(body.into(), true)?;
    }
    let ((head, mut body), mut bytes) = (response.await?.into_parts(), Vec::new());
    while let Some(data) = body.data().await.transpose()? {
        body.flow_control().release_capacity(data.len())?;
        bytes.extend(data);
    }
    Ok((head.status.as_u16(), head.headers, bytes))
}

#[test]
fn every_answer_is_that_of_http_1() {
    let (authority, site) = (Authority::new(), folder(&[("d/index.html", "page"), ("empty", "")]));
    let server = authority.launch(&[]).start();
    write(site.path(), "a.js", prose(1, 30_000));
    write(site.path(), "_headers", "/*\n X-Own: caf\u{e9}\n Set-Cookie: a\n Set-Cookie: b");
    deploy_folder(&server, site.path(), &[]);
    let etag = ask(&server, "/d/", "").header("ETag").unwrap().to_owned();
    for (method, path, (name, value)) in [
        ("GET", "/d/", ("accept", "*/*")),
        ("GET", "/d/", ("if-none-match", &etag)),
        ("GET", "/d?q", ("accept", "*/*")),
        ("GET", "/empty", ("accept", "*/*")),
        ("GET", "/a.js", ("accept", "*/*")),
        ("GET", "/a.js", ("accept-encoding", "br")),
        ("GET", "/a.js", ("range", "bytes=5-9")),
        ("HEAD", "/a.js", ("accept", "*/*")),
        ("HEAD", "/none", ("accept", "*/*")),
        ("GET", "/%FF", ("accept", "*/*")),
        ("PUT", "/d/", ("accept", "*/*")),
        ("OPTIONS", "/hppr", ("accept", "*/*")),
    ] {
        let expected = server.http().ask(method, HOST, path, &format!("{name}: {value}\r\n"));
        let asking = async |client| {
            send(client, request(method, path).header(name, value), Vec::new()).await
        };
        let (status, headers, body) = with_client(&authority, &server, asking).unwrap();
        let headers = headers.iter().map(|(name, value)| {
            (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into())
        });
        let lowered =
            expected.headers.into_iter().map(|(name, value)| (name.to_lowercase(), value));
        let is_kept = |header: &(String, String)| !["date", "connection"].contains(&&*header.0);
        assert_eq!(
            Vec::from_iter(headers.filter(is_kept)),
            Vec::from_iter(lowered.filter(is_kept)),
            "{method} {path}"
        );
        assert_eq!((status, Reply(body)), (expected.status, expected.body), "{method} {path}");
    }
}

#[test]
fn streams_share_a_connection_and_one_that_is_not_read_holds_up_no_other() {
    let (authority, site, data) = (Authority::new(), folder(&[]), noise(1, 9 << 20));
    let (server, sizes) = (authority.launch(&[]).start(), [1, 16_385, 65_537, 300_000, data.len()]);
    sizes.iter().for_each(|&len| write(site.path(), &len.to_string(), &data[..len]));
    deploy_folder(&server, site.path(), &[]);
    with_client(&authority, &server, async |mut client| {
        let unread = request("GET", &format!("/{}", data.len())).body(()).unwrap();
        let _unread = client.send_request(unread, true).unwrap().0.await.unwrap();
        let lens = Vec::from_iter(sizes[..4].iter().cycle().take(400).chain(&sizes[4..]));
        let get = |len| {
            tokio::spawn(send(client.clone(), request("GET", &format!("/{len}")), Vec::new()))
        };
        for (task, &len) in Vec::from_iter(lens.iter().map(get)).into_iter().zip(lens) {
            assert!(task.await.unwrap().unwrap().2 == data[..len], "{len}");
        }
    });
}

#[test]
fn the_message_flow_works_with_bodies_of_any_size() {
    let authority = Authority::new();
    let (server, packet) = (authority.launch(&[]).start(), plex("//u/a//k", noise(1, 3 << 20)));
    server.ring0().store(&packet);
    with_client(&authority, &server, async |client| {
        let post = async |body: Vec<u8>| {
            let request = request("POST", "/hppr").header("content-type", "protocol/hppr");
            Reply(
                send(client.clone(), request.header("content-length", body.len()), body)
                    .await
                    .unwrap()
                    .2,
            )
        };
        let large = message(Command::Get, noise(2, 2 << 20));
        assert_eq!(post(large.clone()).await, server.http().exchange(&large));
        assert!(post(b"no packet\n".into()).await.refusal().is_some());
        post(message(Command::Get, "//u/a//k")).await.is(&packet);
    });
}

#[test]
fn a_bad_piece_resets_its_stream_alone() {
    let (authority, site, data) =
        (Authority::new(), folder(&[("small", "small")]), noise(1, 9 << 20));
    let mut server = authority.launch(&[]).start();
    write(site.path(), "large", &data);
    deploy_folder(&server, site.path(), &[]);
    server.stop();
    drop(damage(server.path(), &data[data.len() - 100..]));
    server.restart();
    with_client(&authority, &server, async |client| {
        let error = send(client.clone(), request("GET", "/large"), Vec::new()).await.err().unwrap();
        assert_eq!(error.reason(), Some(h2::Reason::INTERNAL_ERROR));
        assert_eq!(send(client, request("GET", "/small"), Vec::new()).await.unwrap().2, b"small");
    });
}

#[test]
fn a_stop_lets_a_download_end() {
    let (authority, site, data) = (Authority::new(), folder(&[]), noise(1, 4 << 20));
    let mut server = authority.launch(&[]).start();
    write(site.path(), "large", &data);
    deploy_folder(&server, site.path(), &[]);
    let pid = rustix::process::Pid::from_raw(server.pid() as i32).unwrap();
    with_client(&authority, &server, async |mut client| {
        let response =
            client.send_request(request("GET", "/large").body(()).unwrap(), true).unwrap().0;
        let (mut body, mut bytes) = (response.await.unwrap().into_body(), Vec::new());
        rustix::process::kill_process(pid, rustix::process::Signal::TERM).unwrap();
        crate::support::wait_for("the stop", || server.stderr().contains("stopping").then_some(()));
        while let Some(part) = body.data().await.transpose().unwrap() {
            body.flow_control().release_capacity(part.len()).unwrap();
            bytes.extend(part);
        }
        assert!(bytes == data);
    });
    assert!(server.wait().status.success());
}
