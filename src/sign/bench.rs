//! The fast verifier beside libsecp256k1's own Schnorr check, in one run.

use std::hint::black_box;
use std::time::{Duration, Instant};

use secp256k1::{Keypair, XOnlyPublicKey};

use super::fast::{BatchVerifier, Kernel, Table};
use super::{Claim, SecretKey};
use crate::packet::{Signer, Verifier};

const SIGNERS: usize = 64;
const CHECKS: usize = 2048;
const BATCH: usize = 32;
const ROUNDS: usize = 5;

/// True if every verdict is right.
type Checks<'a> = Box<dyn FnMut() -> bool + 'a>;

/// Checks a batch as a shard does, and gives how many are good.
fn good_count<'t>(
    verifier: &mut BatchVerifier,
    batch: &[Claim],
    table_of: impl Fn(&Verifier) -> Option<&'t Table>,
) -> usize {
    let verdicts = verifier.check(batch, table_of).into_iter().zip(batch);
    verdicts
        .filter(|(verdict, claim)| verdict.unwrap_or_else(|| claim.is_signature_valid()))
        .count()
}

/// One line of JSON with the median nanoseconds for each kind of check.
pub fn bench_signatures() -> String {
    bench_signatures_for(None, Duration::ZERO)
}

/// The same, for at least `time`, and of one kind if that is named.
pub fn bench_signatures_for(only: Option<&str>, time: Duration) -> String {
    Table::build_permanent();
    let digest = |number: usize| *blake3::hash(&number.to_le_bytes()).as_bytes();
    let keys: Vec<_> = (0..CHECKS).map(|_| SecretKey::generate()).collect();
    let tables: foldhash::HashMap<Verifier, _> = keys[..SIGNERS]
        .iter()
        .filter_map(|key| Some((key.verifier(), Table::of_signer(&key.verifier())?)))
        .collect();
    let claim = |(number, key): (usize, &SecretKey)| Claim {
        signer: Signer::Hsb3(key.verifier()),
        digest: digest(number),
        signature: key.sign(&digest(number)),
    };
    let returning: Vec<_> = (0..CHECKS).zip(keys[..SIGNERS].iter().cycle()).map(claim).collect();
    let new: Vec<_> = keys.iter().enumerate().map(claim).collect();
    let bad: Vec<_> = new.iter().map(|claim| Claim { digest: [0; 32], ..*claim }).collect();
    let pairs = (0..CHECKS).filter_map(|number| {
        Some((digest(number), Keypair::from_secret_bytes(digest(number % SIGNERS)).ok()?))
    });
    let theirs: Vec<_> = pairs
        .map(|(digest, pair)| {
            (digest, pair.x_only_public_key().0, pair.sign_schnorr_no_aux_rand(&digest))
        })
        .collect();

    let reparsed =
        |key: &XOnlyPublicKey| XOnlyPublicKey::from_byte_array(black_box(key.to_byte_array()));
    let schnorr =
        || theirs.iter().all(|(digest, key, signature)| key.verify(digest, signature).is_ok());
    let parse_and_schnorr = || {
        theirs.iter().all(|(digest, key, signature)| {
            reparsed(key).and_then(|key| key.verify(digest, signature)).is_ok()
        })
    };
    let mut works: Vec<(String, Checks<'_>)> = vec![
        ("schnorr_ns".into(), Box::new(schnorr)),
        ("parse_and_schnorr_ns".into(), Box::new(parse_and_schnorr)),
        ("bad_alone_ns".into(), Box::new(|| !bad.iter().any(Claim::is_signature_valid))),
    ];
    for kernel in Kernel::all() {
        let kinds =
            [("batch", &returning, BATCH), ("new_batch", &new, BATCH), ("bad_batch", &bad, 0)];
        for (kind, claims, expected) in kinds {
            let (mut verifier, tables) = (BatchVerifier::new(kernel), &tables);
            let table_of =
                move |key: &_| tables.get(key).filter(|_| kind == "batch").map(|it| &**it);
            let work = move || {
                claims
                    .chunks(BATCH)
                    .all(|batch| good_count(&mut verifier, batch, table_of) == expected)
            };
            works.push((format!("{kernel}_{kind}_ns"), Box::new(work)));
        }
    }
    works.retain(|(name, _)| only.is_none_or(|only| only == name));
    let (mut times, begun) = (vec![Vec::new(); works.len()], Instant::now());
    while times.first().is_some_and(|times| times.len() < ROUNDS || begun.elapsed() < time) {
        for ((name, work), times) in works.iter_mut().zip(&mut times) {
            let start = Instant::now();
            assert!(work(), "{name}: a verdict is wrong");
            times.push(start.elapsed());
        }
    }
    let mut result = serde_json::json!({ "kernel": Kernel::best().to_string() });
    for ((name, _), times) in works.iter().zip(&mut times) {
        times.sort();
        result[name] = (times[times.len() / 2].as_nanos() as f64 / CHECKS as f64).into();
    }
    result["batch_ns"] = result[format!("{}_batch_ns", Kernel::best())].clone();
    result.to_string()
}
