//! GET of seeded objects by coordinate.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use hppr::wire::{Command, Response, Via};

use super::seed::seed;
use crate::engine::{self, Load, Request, Signatures};
use crate::keys::{Keys, Picker};
use crate::login::Login;
use crate::objects::Objects;
use crate::options::Options;
use crate::probe::skips_signatures;
use crate::report::Report;

const MAX_COPY_BYTES: usize = 256 << 20;

#[derive(Clone, clap::Args)]
pub struct Arguments {
    /// Who reads, in the forms of --signer
    #[arg(long, default_value = "anyone", value_name = "ID")]
    reader: String,
    /// Where to store the objects [default: the socket of --repo, or --via]
    #[arg(long, value_name = "VIA")]
    pub seed_via: Option<Via>,
    /// The objects are there from an earlier run
    #[arg(long, conflicts_with = "seed_via")]
    no_seed: bool,
    /// Send the signed requests again and again until --duration has passed
    #[arg(long)]
    pub replay: bool,
    /// The number of the first object to read
    #[arg(long, default_value = "0", value_name = "N")]
    first: usize,
    /// Which objects are read: uniform, or zipf[:S] with the exponent S [default for S: 0.99]
    #[allow(rustdoc::broken_intra_doc_links, reason = "it is help text")]
    #[arg(long, default_value = "uniform", value_name = "LAW")]
    keys: Keys,
}

impl Default for Arguments {
    fn default() -> Self {
        let (reader, keys) = ("anyone".into(), Keys::Uniform);
        Self { reader, seed_via: None, no_seed: false, replay: false, first: 0, keys }
    }
}

pub fn run(options: &Options, arguments: &Arguments) -> Result<Report> {
    let signatures = if arguments.replay { Signatures::Replayed } else { Signatures::Fresh };
    let plan = options.plan(Login::parse(&arguments.reader).context("--reader")?, signatures)?;
    let via = arguments.seed_via.clone().or_else(|| options.repo_socket());
    let via = via.unwrap_or_else(|| plan.via.clone());
    let load =
        Get::seeded(options, arguments.first, arguments.keys, (!arguments.no_seed).then_some(via))?;
    let is_skipped = skips_signatures(&plan.via, &options.prefix)?;
    let report = Report::new("get", options, &plan, engine::run(&plan, &load)?);
    Ok(report.with_keys(arguments.keys).with_signatures_skipped(is_skipped))
}

/// All the bytes of an object, its markline included.
#[derive(Clone)]
pub enum Wanted {
    /// Comparing is several times cheaper than hashing.
    Copy(Arc<[u8]>),
    Fingerprint(blake3::Hash),
}

/// The objects that have been asked for.
struct Known {
    by_index: HashMap<usize, Wanted>,
    room_for_copies: usize,
}

pub struct Get {
    objects: Objects,
    picker: Picker,
    known: Mutex<Known>,
}

impl Get {
    /// Stores the objects through `seed_via`. Without one, they must be there already.
    pub fn seeded(
        options: &Options,
        first: usize,
        keys: Keys,
        seed_via: Option<Via>,
    ) -> Result<Self> {
        let objects = Objects::for_reading(&options.prefix, options.size)?;
        let range = options.range_from(first)?;
        if let Some(via) = seed_via.filter(|_| options.earlier_runs == 0) {
            seed(options, via, &objects, range.clone()).context("seeding failed")?;
        }
        let room_for_copies = MAX_COPY_BYTES.min(options.max_memory_bytes() / 8);
        Ok(Self::new(objects, Picker::new(keys, range)?, room_for_copies))
    }

    fn new(objects: Objects, picker: Picker, room_for_copies: usize) -> Self {
        let known = Mutex::new(Known { by_index: HashMap::new(), room_for_copies });
        Self { objects, picker, known }
    }

    fn wanted(&self, index: usize) -> Result<Wanted> {
        let known = || self.known.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(wanted) = known().by_index.get(&index) {
            return Ok(wanted.clone());
        }
        let packet = self.objects.seeded(index)?;
        let (bytes, mut known) = (&packet.bytes()[..], known());
        let Known { by_index, room_for_copies } = &mut *known;
        let keep = || match room_for_copies.checked_sub(bytes.len()) {
            Some(left) => {
                *room_for_copies = left;
                Wanted::Copy(bytes.into())
            }
            None => Wanted::Fingerprint(blake3::hash(bytes)),
        };
        Ok(by_index.entry(index).or_insert_with(keep).clone())
    }
}

impl Load for Get {
    type Expected = Wanted;

    fn request(&self, _number: usize) -> Result<Request<Wanted>> {
        let index = self.picker.pick();
        Ok(Request {
            command: Command::Get,
            argument: self.objects.coordinate(index)?.as_str().into(),
            expected: self.wanted(index)?,
        })
    }

    fn exact_answer<'e>(&self, wanted: &'e Wanted) -> Option<&'e [u8]> {
        match wanted {
            Wanted::Copy(bytes) => Some(bytes),
            Wanted::Fingerprint(_) => None,
        }
    }

    fn check(&self, wanted: &Wanted, response: &Response) -> Result<(), &'static str> {
        match (response, wanted) {
            (Response::Packet(bytes), Wanted::Copy(copy)) if **bytes == **copy => Ok(()),
            (Response::Packet(bytes), Wanted::Fingerprint(hash))
                if blake3::hash(bytes) == *hash =>
            {
                Ok(())
            }
            _ => Err("GET did not give the bytes that were seeded"),
        }
    }
}

#[test]
fn a_change_to_any_byte_fails_the_check() {
    for room in [0, 1000] {
        let picker = Picker::new(Keys::Uniform, 0..1).unwrap();
        let load = Get::new(Objects::new("//u/a", "get", 40).unwrap(), picker, room);
        let expected = load.request(0).unwrap().expected;
        assert_eq!(matches!(expected, Wanted::Copy(_)), room > 0);
        let bytes = load.objects.seeded(0).unwrap().bytes().to_vec();
        assert_eq!(load.check(&expected, &Response::Packet(&bytes)), Ok(()));
        for offset in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[offset] ^= 1;
            assert!(load.check(&expected, &Response::Packet(&damaged)).is_err(), "{offset}");
        }
    }
}
