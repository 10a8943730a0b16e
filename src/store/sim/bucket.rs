//! A seeded bucket that delays, fails, and applies writes late, twice or without an answer.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, io};

use bytes::Bytes;
use fastrand::Rng;
use futures_util::future::BoxFuture;

use crate::runtime::lock;
use crate::store::tier::Bucket;

type Objects = BTreeMap<String, Bytes>;
type LateRequest = Box<dyn FnOnce(&mut Objects) + Send>;

thread_local! {
    /// What else happens while a request, or its answer, is on its way.
    pub(super) static MEANWHILE: RefCell<Option<Rc<dyn Fn()>>> = RefCell::default();
}

pub(super) struct FakeBucket {
    rng: Rng,
    objects: Objects,
    /// Requests whose senders have given up, and which may yet arrive.
    late: Vec<LateRequest>,
    pub(super) fails_one_in: Option<usize>,
    /// Without it a tail takes a name that is not free, as if fencing had been taken out.
    has_fencing: bool,
    pub(super) lost_answers: usize,
    pub(super) late_writes: usize,
}

/// One start of one server's way to the bucket.
pub(super) struct Link {
    bucket: Arc<Mutex<FakeBucket>>,
    pub(super) is_cut: AtomicBool,
    /// How many requests for a tail are on their way.
    pub(super) tail_requests: AtomicUsize,
}

fn tag_of(bytes: &[u8]) -> String {
    blake3::hash(bytes).to_string()
}

fn unanswered() -> io::Error {
    io::Error::other("the bucket does not answer")
}

fn pass_time() {
    if let Some(meanwhile) = MEANWHILE.with_borrow(Clone::clone) {
        meanwhile();
    }
}

fn part_of(objects: &Objects, name: &str, range: &Range<u64>) -> io::Result<Bytes> {
    let found = objects.get(name).filter(|bytes| range.end <= bytes.len() as u64);
    Ok(found.ok_or(io::ErrorKind::NotFound)?.slice(range.start as usize..range.end as usize))
}

impl FakeBucket {
    pub(super) fn new(rng: Rng, has_fencing: bool) -> Self {
        let (objects, late, fails_one_in, lost_answers, late_writes) = Default::default();
        Self { rng, objects, late, fails_one_in, has_fencing, lost_answers, late_writes }
    }

    /// False if no request is late.
    pub(super) fn deliver_late(&mut self) -> bool {
        let Some(place) = self.rng.choice(0..self.late.len()) else { return false };
        let before = self.objects.clone();
        self.late.swap_remove(place)(&mut self.objects);
        self.late_writes += usize::from(before != self.objects);
        true
    }

    fn answer<T>(&mut self, effect: impl Fn(&mut Objects) -> T + Send + 'static) -> Option<T> {
        if self.fails_one_in.is_none_or(|one_in| self.rng.usize(..one_in) > 0) {
            return Some(effect(&mut self.objects));
        }
        match self.rng.usize(..4) {
            0 => {}
            1 => self.late.push(Box::new(move |objects| drop(effect(objects)))),
            choice => {
                effect(&mut self.objects);
                self.lost_answers += 1;
                // The HTTP client may try again by itself.
                return (choice == 2).then(|| effect(&mut self.objects));
            }
        }
        None
    }
}

impl Link {
    pub(super) fn to(bucket: &Arc<Mutex<FakeBucket>>, is_cut: bool) -> Arc<Self> {
        Arc::new(Self { bucket: bucket.clone(), is_cut: is_cut.into(), tail_requests: 0.into() })
    }

    fn request<T>(
        &self,
        name: &str,
        effect: impl Fn(&mut Objects) -> T + Send + 'static,
    ) -> io::Result<T> {
        let (is_up, count) = (|| !self.is_cut.load(SeqCst), name.starts_with("tail-").into());
        self.tail_requests.fetch_add(count, SeqCst);
        let is_sent = is_up();
        pass_time();
        let answer = is_sent.then(|| lock(&self.bucket).answer(effect)).flatten();
        pass_time();
        self.tail_requests.fetch_sub(count, SeqCst);
        answer.filter(|_| is_up()).ok_or_else(unanswered)
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the fake bucket")
    }
}

impl Bucket for Link {
    fn get(&self, name: &str) -> io::Result<Option<(Bytes, String)>> {
        let key = name.to_owned();
        self.request(name, move |objects| objects.get(&key).map(|it| (it.clone(), tag_of(it))))
    }

    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Bytes> {
        let key = name.to_owned();
        self.request(name, move |objects| part_of(objects, &key, &range))?
    }

    fn put_if(&self, name: &str, bytes: Bytes, tag: Option<&str>) -> io::Result<bool> {
        let (key, tag) = (name.to_owned(), tag.map(String::from));
        let is_checked = lock(&self.bucket).has_fencing || !name.starts_with("tail-");
        self.request(name, move |objects| {
            let holds = !is_checked || objects.get(&key).map(|it| tag_of(it)) == tag;
            objects.extend(holds.then(|| (key.clone(), bytes.clone())));
            holds
        })
    }

    fn put(
        &self,
        name: &str,
        len: u64,
        part: &mut dyn FnMut(Range<u64>) -> io::Result<Bytes>,
    ) -> io::Result<()> {
        let (key, bytes) = (name.to_owned(), part(0..len)?);
        self.request(name, move |objects| drop(objects.insert(key.clone(), bytes.clone())))
    }

    fn list(&self, start: &str) -> io::Result<Vec<String>> {
        let start = start.to_owned();
        self.request("", move |objects| {
            objects.keys().filter(|it| it.starts_with(&start)).cloned().collect()
        })
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        let key = name.to_owned();
        self.request(name, move |objects| drop(objects.remove(&key)))
    }

    fn write_gap(&self) -> Duration {
        Duration::ZERO
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        std::thread::spawn(|| futures_lite::future::block_on(task));
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        Box::pin(async { work() })
    }

    /// It runs on another thread, so it draws on no seed and never fails.
    fn read_async<'a>(
        &'a self,
        name: &'a str,
        range: Range<u64>,
    ) -> BoxFuture<'a, io::Result<Bytes>> {
        Box::pin(async move { part_of(&lock(&self.bucket).objects, name, &range) })
    }
}
