//! BLAKE3 over a packet's layers. A Seal's data is hashed three times, once for each.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use hppr::packet::{Hash, Hashing, Head, PlexBuilder, hash_all};
use hppr::sign::SecretKey;
use hppr::wire::{Command, Envelope};

fn hashing(criterion: &mut Criterion) {
    let plex = PlexBuilder::new("//u/docs//index.html".parse().unwrap());
    let mut group = criterion.benchmark_group("hash");
    for len in [64, 1 << 10, 64 << 10, 1 << 20] {
        let data = vec![7; len];
        let seal = SecretKey::generate().seal_new(&plex, &data).unwrap();
        let head = seal.head();
        group.throughput(Throughput::Bytes(len as u64));
        group.bench_function(BenchmarkId::new("Blob", len), |bencher| {
            bencher.iter(|| Hash::of_blob(black_box(&data)))
        });
        group.bench_function(BenchmarkId::new("build a Plex", len), |bencher| {
            bencher.iter(|| plex.build(black_box(&data)).unwrap())
        });
        group.bench_function(BenchmarkId::new("check a Seal", len), |bencher| {
            bencher.iter(|| head.check_hashes(black_box(seal.bytes())).unwrap())
        });
    }
}

/// What each of a packet's hashes covers: all that follows its markline.
fn layers(packet: &[u8]) -> impl Iterator<Item = Hashing<'_>> {
    Head::parse(packet).unwrap().hashes().map(|hash| {
        let line = format!("{hash}\n");
        let start = memchr::memmem::find(packet, line.as_bytes()).unwrap() + line.len();
        Hashing::of(&packet[start..])
    })
}

/// The five layers of each request: three of its envelope, and two of the Plex in that.
fn small_stores(criterion: &mut Criterion) {
    let (key, plex) = (SecretKey::generate(), PlexBuilder::new("//u/docs//a".parse().unwrap()));
    let mut group = criterion.benchmark_group("STORE");
    for (len, requests) in [(64, 1), (64, 32), (1 << 10, 1), (1 << 10, 32)] {
        let packet = plex.build(&vec![7; len]).unwrap();
        let request = Envelope::Message.request(Command::Store, packet.bytes(), &key).unwrap();
        let mut batch =
            Vec::from_iter(layers(&request).chain(layers(packet.bytes()))).repeat(requests);
        let size = format!("{requests} of {len}");
        group.throughput(Throughput::Elements(requests as u64));
        group.bench_function(BenchmarkId::new("one at a time", &size), |bencher| {
            bencher.iter(|| {
                for layer in black_box(&mut batch) {
                    layer.digest = blake3::hash(layer.input).into();
                }
            })
        });
        group.bench_function(BenchmarkId::new("lanes", &size), |bencher| {
            bencher.iter(|| hash_all(black_box(&mut batch)))
        });
    }
}

criterion_group!(benches, hashing, small_stores);
criterion_main!(benches);
