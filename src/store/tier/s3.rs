//! A bucket through object_store. Its tokio runtime has one thread of its own, and starts more for
//! blocking work while there is some.

use std::io;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, try_join_all};
use object_store::aws::{AmazonS3, AmazonS3ConfigKey as Key};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{
    BackoffConfig, ClientConfigKey as ClientKey, Error, ObjectStore, ObjectStoreExt, PutMode,
    RetryConfig, UpdateVersion,
};
use tokio::runtime::Handle;

use super::bucket::{Bucket, BucketAddress, WRITE_GAP};
use super::variables::Access;

/// S3 wants parts of at least 5 MiB, and at most 10,000 of them.
const PART_BYTES: u64 = 8 << 20;
/// A call gets the time that its bytes take at this rate, which is 131 kbit/s.
const LEAST_BYTES_PER_SECOND: u64 = 16 << 10;
/// The length that is assumed for a call whose answer may have any.
const UNKNOWN_BYTES: u64 = 64 << 20;

#[derive(Debug)]
pub(super) struct S3 {
    /// It gives up on a store that is silent for `silence_limit`.
    reader: AmazonS3,
    /// A store is silent until it has the whole body, so this one has no time-out of its own.
    writer: AmazonS3,
    silence_limit: Duration,
    prefix: Path,
    runtime: Handle,
}

/// The deepest causes, without the addresses, times and request ids that differ with each try.
fn cause_of(error: &Error) -> String {
    let chain = std::iter::successors(Some(error as &dyn std::error::Error), |it| it.source());
    let mut texts: Vec<_> = chain.map(ToString::to_string).collect();
    let outer = texts.iter().rposition(|text| text.starts_with("Error performing "));
    texts.drain(..outer.map_or(0, |place| (place + 1).min(texts.len() - 1)));
    texts.dedup_by(|later, earlier| earlier.contains(later.as_str()));
    let text = texts.join(": ");
    let Some((start, page)) = text.split_once('<') else { return one_line(&text) };
    let element = |name| Some(page.split_once(&format!("{name}>"))?.1.split_once('<')?.0);
    let said = Vec::from_iter(["Code", "Message"].into_iter().filter_map(element));
    one_line(&format!("{start}{}", said.join(": ")))
}

fn one_line(text: &str) -> String {
    let text: String = text.replace(char::is_control, " ").chars().take(500).collect();
    text.trim_end_matches([':', ' ']).into()
}

fn start_runtime() -> io::Result<Handle> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .thread_name("hpprd-cold")
        .build()?;
    let handle = runtime.handle().clone();
    let run = move || runtime.block_on(std::future::pending::<()>());
    std::thread::Builder::new().name("hpprd-bucket".into()).spawn(run)?;
    Ok(handle)
}

impl S3 {
    pub(super) fn open(address: &BucketAddress<'_>) -> Result<Self, String> {
        let place = address.url.trim_start_matches("s3://");
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        let Access { builder, silence_limit } = Access::of(address)?;
        // Not every store has bulk delete. Each call has its own limit in place of `Timeout`.
        let builder = (builder.with_bucket_name(bucket).with_disable_bulk_delete(true))
            .with_config(Key::Client(ClientKey::Timeout), "1day");
        // A reader is waiting, and the uploader tries again by itself.
        let retry = RetryConfig {
            max_retries: 3,
            retry_timeout: Duration::from_secs(5),
            ..Default::default()
        };
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, and builds quickly")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let silence = humantime::format_duration(silence_limit).to_string();
        let reader = builder.clone().with_config(Key::Client(ClientKey::ReadTimeout), silence);
        let reader = reader.with_retry(retry.clone()).build().map_err(|error| cause_of(&error))?;
        let backoff = BackoffConfig { init_backoff: WRITE_GAP, ..Default::default() };
        let writer = builder.with_credentials(reader.credentials().clone());
        let writer = writer.with_retry(RetryConfig { backoff, ..retry }).build();
        Ok(Self {
            reader,
            writer: writer.map_err(|error| cause_of(&error))?,
            silence_limit,
            prefix: Path::parse(prefix).map_err(|error| error.to_string())?,
            runtime: start_runtime().map_err(|error| error.to_string())?,
        })
    }

    /// Blocks for [`Self::call`].
    fn wait<T>(
        &self,
        verb: &str,
        len: u64,
        work: impl Future<Output = Result<T, Error>>,
    ) -> io::Result<T> {
        self.runtime.block_on(self.call(verb, len, work))
    }

    /// Runs a call that moves about `len` bytes.
    async fn call<T>(
        &self,
        verb: &str,
        len: u64,
        work: impl Future<Output = Result<T, Error>>,
    ) -> io::Result<T> {
        let limit = self.silence_limit + Duration::from_secs(len / LEAST_BYTES_PER_SECOND);
        let cause = match tokio::time::timeout(limit, work).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => cause_of(&error),
            Err(_) => format!("it is not done after {}", humantime::format_duration(limit)),
        };
        Err(io::Error::other(format!("the object store fails to {verb}: {cause}")))
    }

    async fn get_async(&self, name: &str) -> io::Result<Option<(Bytes, String)>> {
        let getting = async {
            match self.reader.get(&self.path(name)).await {
                Err(Error::NotFound { .. }) => Ok(None),
                Err(error) => Err(error),
                Ok(found) => {
                    let tag = found.meta.e_tag.clone().unwrap_or_default();
                    Ok(Some((found.bytes().await?, tag)))
                }
            }
        };
        self.call("read", UNKNOWN_BYTES, getting).await
    }

    async fn delete_async(&self, name: &str) -> io::Result<()> {
        let deleting = async {
            match self.writer.delete(&self.path(name)).await {
                Err(Error::NotFound { .. }) => Ok(()),
                result => result,
            }
        };
        self.call("delete", 0, deleting).await
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.parts().chain([name.into()]).collect()
    }
}

impl Bucket for S3 {
    fn get(&self, name: &str) -> io::Result<Option<(Bytes, String)>> {
        self.runtime.block_on(self.get_async(name))
    }

    fn get_all(&self, names: &[String]) -> io::Result<Vec<Option<Bytes>>> {
        let found =
            self.runtime.block_on(try_join_all(names.iter().map(|it| self.get_async(it))))?;
        Ok(found.into_iter().map(|found| found.map(|it| it.0)).collect())
    }

    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Bytes> {
        self.runtime.block_on(self.read_async(name, range))
    }

    fn put_if(&self, name: &str, bytes: Bytes, tag: Option<&str>) -> io::Result<bool> {
        let update =
            |tag: &str| PutMode::Update(UpdateVersion { e_tag: Some(tag.into()), version: None });
        let mode = tag.map_or(PutMode::Create, update);
        self.wait("write", bytes.len() as u64, async {
            match self.writer.put_opts(&self.path(name), bytes.into(), mode.into()).await {
                Err(Error::Precondition { .. } | Error::AlreadyExists { .. }) => Ok(false),
                result => result.map(|_| true),
            }
        })
    }

    fn put(
        &self,
        name: &str,
        len: u64,
        part: &mut dyn FnMut(Range<u64>) -> io::Result<Bytes>,
    ) -> io::Result<()> {
        let path = self.path(name);
        if len <= PART_BYTES {
            return self.wait("write", len, self.writer.put(&path, part(0..len)?.into())).map(drop);
        }
        let mut upload = self.wait("write", 0, self.writer.put_multipart(&path))?;
        let sent = (0..len).step_by(PART_BYTES as usize).try_for_each(|start| {
            let bytes = part(start..len.min(start + PART_BYTES))?;
            self.wait("write", bytes.len() as u64, upload.put_part(bytes.into()))
        });
        // Joining the parts can take a store minutes.
        let done = sent.and_then(|()| self.wait("write", PART_BYTES, upload.complete()));
        // S3 keeps the parts, and charges for them, until it is told otherwise.
        done.map(drop).inspect_err(|_| drop(self.wait("abort", 0, upload.abort())))
    }

    fn list(&self, start: &str) -> io::Result<Vec<String>> {
        let start = self.path(start);
        self.wait("list", UNKNOWN_BYTES, async {
            let (mut names, mut page_token) = (Vec::new(), None);
            loop {
                // Another repository may have a prefix below this one.
                let delimiter = Some("/".into());
                let options = PaginatedListOptions { delimiter, page_token, ..Default::default() };
                let page = self.reader.list_paginated(Some(start.as_ref()), options).await?;
                let paths = page.result.objects.iter().map(|object| &object.location);
                names.extend(paths.filter_map(Path::filename).map(String::from));
                page_token = page.page_token.filter(|token| !token.is_empty());
                if page_token.is_none() {
                    return Ok(names);
                }
            }
        })
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.runtime.block_on(self.delete_async(name))
    }

    fn delete_all(&self, names: &[String]) -> io::Result<()> {
        self.runtime.block_on(try_join_all(names.iter().map(|it| self.delete_async(it)))).map(drop)
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.runtime.spawn(task);
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        let done = self.runtime.spawn_blocking(work);
        Box::pin(async { drop(done.await) })
    }

    fn read_async<'a>(
        &'a self,
        name: &'a str,
        range: Range<u64>,
    ) -> BoxFuture<'a, io::Result<Bytes>> {
        Box::pin(async move {
            let len = range.end - range.start;
            let bytes =
                self.call("read", len, self.reader.get_range(&self.path(name), range)).await?;
            if bytes.len() as u64 == len {
                Ok(bytes)
            } else {
                Err(io::Error::other(format!("the object {name} is cut short")))
            }
        })
    }
}
