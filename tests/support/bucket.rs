//! A small S3 on loopback, whose faults a test chooses. It has no bulk delete.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use super::{Launch, Server};

pub struct BucketRequest {
    pub method: String,
    /// Empty for a listing.
    pub key: String,
    pub query: BTreeMap<String, String>,
    /// With names in lower case.
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
    /// How long the answer's body takes.
    pub answer_time: Duration,
}

/// It may change a request, take its time, or refuse it with a status and a code.
type Fault = dyn Fn(&mut BucketRequest) -> Option<(u16, &'static str)> + Send + Sync;

#[derive(Default)]
pub struct Contents {
    pub objects: BTreeMap<String, Vec<u8>>,
    /// The parts of each upload that is neither complete nor aborted.
    pub uploads: BTreeMap<String, Vec<u8>>,
    pub manifest_writes: Vec<Instant>,
    requests: usize,
    fault: Option<Arc<Fault>>,
}

pub struct MockBucket {
    pub address: SocketAddr,
    contents: Arc<Mutex<Contents>>,
}

fn decoded(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8().unwrap().into()
}

fn read_request(input: &mut impl BufRead) -> Option<BucketRequest> {
    let mut lines = input.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let first = lines.next()?;
    let (method, target) = first.strip_suffix(" HTTP/1.1")?.split_once(' ')?;
    let header = |line: String| line.split_once(": ").map(|it| (it.0.to_lowercase(), it.1.into()));
    let headers: BTreeMap<String, String> = lines.filter_map(header).collect();
    let mut body = vec![0; headers.get("content-length").map_or(0, |len| len.parse().unwrap())];
    input.read_exact(&mut body).ok()?;
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let pairs = query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    Some(BucketRequest {
        method: method.into(),
        key: decoded(path.strip_prefix("/bucket/").unwrap_or_default()),
        query: pairs.map(|(name, value)| (name.into(), decoded(value))).collect(),
        headers,
        body,
        answer_time: Duration::ZERO,
    })
}

fn tag_of(bytes: &[u8]) -> String {
    format!("\"{}\"", &blake3::hash(&bytes[..bytes.len().min(64 << 10)]).to_hex()[..32])
}

/// The status, further header lines and the body.
type Answer = (u16, String, Vec<u8>);

fn page(text: String) -> Answer {
    (200, String::new(), text.into())
}

impl Contents {
    fn refusal(&self, (status, code): (u16, &str)) -> Answer {
        let id = self.requests;
        let text = format!("<Error><Code>{code}</Code><RequestId>{id}</RequestId></Error>");
        (status, String::new(), text.into())
    }

    /// Two objects make a page.
    fn list(&self, query: &BTreeMap<String, String>) -> Answer {
        let is_listed = |key: &&String| {
            let rest = key.strip_prefix(&query["prefix"]);
            rest.is_some_and(|rest| !(query.contains_key("delimiter") && rest.contains('/')))
                && query.get("continuation-token").is_none_or(|after| *key > after)
        };
        let keys = Vec::from_iter(self.objects.keys().filter(is_listed).take(2));
        let mut text = String::from("<ListBucketResult>");
        for key in &keys {
            text += &format!(
                "<Contents><Key>{key}</Key><Size>1</Size>\
                 <LastModified>2020-01-01T00:00:00Z</LastModified></Contents>"
            );
        }
        if let Some(last) = keys.get(1) {
            text += &format!("<NextContinuationToken>{last}</NextContinuationToken>");
        }
        page(text + "</ListBucketResult>")
    }

    fn answer(&mut self, request: BucketRequest) -> Result<Answer, (u16, &'static str)> {
        let BucketRequest { method, key, query, headers, body, .. } = request;
        let tagged = |bytes: &[u8]| format!("ETag: {}\r\n", tag_of(bytes));
        let missing = (404, "NoSuchKey");
        Ok(match (method.as_str(), query.get("uploadId")) {
            ("GET", _) if key.is_empty() => self.list(&query),
            ("GET", _) => {
                let bytes = self.objects.get(&key).ok_or(missing)?;
                let lines = tagged(bytes) + "Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT\r\n";
                let Some(range) = headers.get("range") else {
                    return Ok((200, lines, bytes.clone()));
                };
                let (first, last) = range["bytes=".len()..].split_once('-').unwrap();
                let lines =
                    format!("{lines}Content-Range: bytes {first}-{last}/{}\r\n", bytes.len());
                (206, lines, bytes[first.parse().unwrap()..=last.parse().unwrap()].into())
            }
            ("PUT", Some(id)) => {
                self.uploads.get_mut(id).ok_or(missing)?.extend_from_slice(&body);
                (200, tagged(&body), Vec::new())
            }
            ("PUT", None) => {
                let tag = self.objects.get(&key).map(|bytes| tag_of(bytes));
                if headers.contains_key("if-none-match") && tag.is_some()
                    || headers.get("if-match").is_some_and(|wanted| Some(wanted) != tag.as_ref())
                {
                    return Err((412, "PreconditionFailed"));
                }
                let lines = tagged(&body);
                self.objects.insert(key, body);
                (200, lines, Vec::new())
            }
            ("POST", None) if query.contains_key("uploads") => {
                self.uploads.insert(self.requests.to_string(), Vec::new());
                page(format!("<Result><UploadId>{}</UploadId></Result>", self.requests))
            }
            ("POST", Some(id)) => {
                self.objects.insert(key, self.uploads.remove(id).ok_or(missing)?);
                page("<Result><ETag>\"1\"</ETag></Result>".into())
            }
            ("DELETE", Some(id)) => {
                self.uploads.remove(id).map(|_| page("".into())).ok_or(missing)?
            }
            ("DELETE", None) => {
                self.objects.remove(&key).map(|_| page("".into())).ok_or(missing)?
            }
            _ => return Err((501, "NotImplemented")),
        })
    }
}

fn serve(mut stream: TcpStream, contents: &Mutex<Contents>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut input = BufReader::new(stream.try_clone()?);
    while let Some(mut request) = read_request(&mut input) {
        let fault = contents.lock().unwrap().fault.clone();
        let (refused, time) = (fault.and_then(|fault| fault(&mut request)), request.answer_time);
        let (status, lines, body) = {
            let mut contents = contents.lock().unwrap();
            contents.requests += 1;
            if request.method == "PUT" && request.key.ends_with("MANIFEST") {
                contents.manifest_writes.push(Instant::now());
            }
            let answer = refused.map_or_else(|| contents.answer(request), Err);
            answer.unwrap_or_else(|refused| contents.refusal(refused))
        };
        let head = format!("HTTP/1.1 {status} -\r\n{lines}Content-Length: {}\r\n\r\n", body.len());
        stream.write_all(head.as_bytes())?;
        for piece in body.chunks(body.len() / 20 + 1) {
            thread::sleep(time / 20);
            stream.write_all(piece)?;
        }
    }
    Ok(())
}

impl MockBucket {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let bucket = Self { address: listener.local_addr().unwrap(), contents: Arc::default() };
        let contents = Arc::downgrade(&bucket.contents);
        thread::spawn(move || {
            while let (Ok((stream, _)), Some(contents)) = (listener.accept(), contents.upgrade()) {
                thread::spawn(move || serve(stream, &contents));
            }
        });
        bucket
    }

    pub fn contents(&self) -> std::sync::MutexGuard<'_, Contents> {
        self.contents.lock().unwrap()
    }

    pub fn set_fault(
        &self,
        fault: impl Fn(&mut BucketRequest) -> Option<(u16, &'static str)> + Send + Sync + 'static,
    ) {
        self.contents().fault = Some(Arc::new(fault));
    }

    /// What points hpprd at the prefix `a`.
    pub fn variables(&self) -> [(&'static str, String); 5] {
        [
            ("AWS_ACCESS_KEY_ID", "test".into()),
            ("AWS_SECRET_ACCESS_KEY", "secret".into()),
            ("AWS_ENDPOINT_URL", format!("http://{}", self.address)),
            ("HPPRD_OBJECT_STORE", "s3://bucket/a".into()),
            ("NO_PROXY", "127.0.0.1".into()),
        ]
    }

    pub fn launch(&self) -> Launch {
        let variables = self.variables().into_iter();
        variables.fold(Server::launch(), |launch, (name, value)| launch.env(name, &value))
    }
}
