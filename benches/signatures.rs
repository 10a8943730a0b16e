//! HSB3: making and checking signatures.

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use hppr::packet::{Packet, Signer};
use hppr::sign::{Claim, SecretKey, verify_packet};
use hppr::wire::{Command, Envelope};

/// Many different claims, so that the branch predictor cannot learn one.
fn claims(key: &SecretKey) -> Vec<Claim> {
    let signer = Signer::Hsb3(key.verifier());
    (0..=u8::MAX)
        .map(|n| Claim { signer, digest: [n; 32], signature: key.sign(&[n; 32]) })
        .collect()
}

fn signatures(criterion: &mut Criterion) {
    let key = SecretKey::generate();
    let claims = claims(&key);
    let mut group = criterion.benchmark_group("signature");
    group.bench_function("sign", |bencher| bencher.iter(|| key.sign(black_box(&[1; 32]))));
    group.bench_function("check", |bencher| {
        let mut claims = claims.iter().cycle();
        bencher.iter(|| assert!(claims.next().unwrap().is_signature_valid()))
    });
}

fn requests(criterion: &mut Criterion) {
    let key = SecretKey::generate();
    let build = || Envelope::Message.request(Command::Get, b"//u/docs//index.html", &key).unwrap();
    let request = bytes::Bytes::from(build());
    let mut group = criterion.benchmark_group("GET request");
    group.bench_function("build and sign", |bencher| bencher.iter(build));
    group.bench_function("parse and check", |bencher| {
        bencher.iter(|| verify_packet(&Packet::parse(request.clone()).unwrap()).unwrap())
    });
}

criterion_group!(benches, signatures, requests);
criterion_main!(benches);
