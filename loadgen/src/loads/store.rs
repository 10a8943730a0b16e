//! STORE of packets that the server has never seen.

use anyhow::Result;
use hppr::packet::{Hash, Head, Packet};
use hppr::wire::{Command, Response};

use super::writers::Writers;
use crate::engine::{self, Load, Request};
use crate::objects::Objects;
use crate::options::Options;
use crate::report::Report;

#[derive(Clone, clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    writers: Writers,
    /// Give each object a random key of 20 bytes, right under --prefix
    #[arg(long)]
    random_keys: bool,
}

pub fn run(options: &Options, Arguments { writers, random_keys }: &Arguments) -> Result<Report> {
    let folder = format!("store/{:016x}", fastrand::u64(..));
    let objects = Objects::new(&options.prefix, &folder, options.size)?
        .with_random_keys(&options.prefix, *random_keys);
    let plan = writers.plan(options)?;
    let load = Store(|number| objects.new_version(number % options.objects, number));
    Ok(Report::new("store", options, &plan, engine::run(&plan, &load)?))
}

/// Stores the packet that the function gives for each request's number.
pub struct Store<F>(pub F);

impl<F: Fn(usize) -> Result<Packet> + Sync> Load for Store<F> {
    type Expected = Hash;

    fn request(&self, number: usize) -> Result<Request<Hash>> {
        let packet = (self.0)(number)?;
        let argument = packet.bytes().to_vec();
        Ok(Request { command: Command::Store, argument, expected: packet.hash() })
    }

    fn check(&self, expected: &Hash, response: &Response) -> Result<(), &'static str> {
        let rows = match response {
            Response::Ok(null) => null.data,
            // Some servers seal their answers.
            Response::Packet(bytes) => Head::parse(bytes)
                .ok()
                .filter(|head| head.seal.is_some() && head.check_hashes(bytes).is_ok())
                .map_or(&[][..], |head| &bytes[head.frame.head_len..]),
            Response::Refused(_) => &[],
        };
        let hash = expected.to_string();
        let is_listed = rows.split(|&byte| byte == b'\n').any(|row| row == hash.as_bytes());
        is_listed.then_some(()).ok_or("STORE's answer does not list the packet's hash")
    }
}

#[test]
fn the_answer_must_list_the_hash_whether_sealed_or_not() {
    use hppr::packet::{NullPacket, PlexBuilder};

    let load = Store(|number: usize| Ok(Packet::blob(&number.to_le_bytes())?));
    let [ours, other] = [0, 1].map(|number| load.request(number).unwrap().expected);
    let plex = PlexBuilder::new("//repo/a//k".parse().unwrap());
    for (rows, is_right) in [(format!("{other}\n{ours}\n"), true), (format!("{other}\n"), false)] {
        let null = NullPacket::encode(&[("Status", "ok")], rows.as_bytes()).unwrap();
        let seal = hppr::sign::SecretKey::generate().seal_new(&plex, rows.as_bytes()).unwrap();
        for bytes in [&null[..], seal.bytes()] {
            assert_eq!(load.check(&ours, &Response::parse(bytes).unwrap()).is_ok(), is_right);
        }
    }
}
