//! Each kernel and each way against libsecp256k1. `HPPR_VERIFY_CASES` sets the number of cases.

use std::sync::Arc;

use fastrand::Rng;
use k256::Scalar;
use k256::elliptic_curve::PrimeField;
use secp256k1::{Parity, PublicKey};

use super::digits::Odd;
use super::element::Element;
use super::equation::Equation;
use super::{BatchVerifier, Kernel, Table, combined, returning, side_by_side};
use crate::packet::{Signer, Verifier};
use crate::sign::verify::challenge;
use crate::sign::{Claim, SecretKey};

fn bytes(rng: &mut Rng) -> [u8; 32] {
    std::array::from_fn(|_| rng.u8(..))
}

fn scalar(rng: &mut Rng) -> Scalar {
    Scalar::from_repr(bytes(rng).into()).unwrap()
}

fn case_count(default: usize) -> usize {
    std::env::var("HPPR_VERIFY_CASES").map_or(default, |text| text.parse().unwrap())
}

fn secret_of(scalar: &Scalar) -> Option<secp256k1::SecretKey> {
    secp256k1::SecretKey::from_secret_bytes(scalar.to_bytes().into()).ok()
}

/// The key, with the scalar whose point has an even y.
fn key_of(scalar: Scalar) -> (Scalar, SecretKey) {
    let key = SecretKey::from_bytes(&scalar.to_bytes().into()).unwrap();
    let is_odd = secret_of(&scalar).unwrap().x_only_public_key().1 == Parity::Odd;
    (if is_odd { -scalar } else { scalar }, key)
}

/// Small multiples of G, whose tables meet G's own, and ordinary keys.
fn signers(rng: &mut Rng) -> Vec<(Scalar, SecretKey, Arc<Table>)> {
    let scalars = [1u64, 2, 3, 1 << 13, 1 << 39].map(Scalar::from).into_iter();
    let with_table = |(scalar, key): (_, SecretKey)| {
        let table = Table::of_signer(&key.verifier()).unwrap();
        (scalar, key, table)
    };
    scalars.chain([(); 3].map(|()| scalar(rng))).map(key_of).map(with_table).collect()
}

fn good_claim(key: &SecretKey, rng: &mut Rng) -> Claim {
    let digest = bytes(rng);
    let signature = key.sign_with_aux(&digest, &bytes(rng)).unwrap();
    Claim { signer: Signer::Hsb3(key.verifier()), digest, signature }
}

fn new_claim(rng: &mut Rng) -> Claim {
    good_claim(&key_of(scalar(rng)).1, rng)
}

fn with_s(mut claim: Claim, s: Scalar) -> Claim {
    claim.signature.0[32..].copy_from_slice(&s.to_bytes());
    claim
}

fn spoil(claim: &mut Claim, other_signer: Verifier, rng: &mut Rng) {
    match rng.usize(..7) {
        0 => claim.digest[rng.usize(..32)] ^= 1 << rng.usize(..8),
        1 | 2 => claim.signature.0[rng.usize(..64)] ^= 1 << rng.usize(..8),
        3 => claim.signer = Signer::Hsb3(other_signer),
        4 => *claim = with_s(*claim, -claim.parts().unwrap().1),
        5 => {
            claim.signer = Signer::Hsb3(Verifier([bytes(rng), [0; 32], [0xff; 32]][rng.usize(..3)]))
        }
        _ => claim.signature.0[[0, 32][rng.usize(..2)]..][..32].fill([0, 0xff][rng.usize(..2)]),
    }
}

fn equations(claims: &[Claim]) -> Option<Vec<Equation>> {
    claims.iter().map(|claim| Equation::of(claim, &claim.signer.verifier()?)).collect()
}

/// Counts the refused, the accepted and those that are left over.
fn tally(verdicts: Vec<Option<bool>>, expected: &[bool], counts: &mut [usize; 3], kernel: Kernel) {
    assert_eq!(verdicts.len(), expected.len());
    for (verdict, &expected) in verdicts.into_iter().zip(expected) {
        assert!(verdict.is_none_or(|verdict| verdict == expected), "{kernel} after {counts:?}");
        counts[verdict.map_or(2, usize::from)] += 1;
    }
}

#[test]
fn returning_signers_get_libsecp256k1s_verdict() {
    let rng = &mut Rng::with_seed(1);
    let (signers, mut done, mut counts) = (signers(rng), 0, [0; 3]);
    let table_of = |key: &Verifier| {
        signers.iter().find(|signer| signer.1.verifier() == *key).map(|signer| &*signer.2)
    };
    while done < case_count(1500) {
        let claim = |rng: &mut Rng| {
            let [key, other] = [(); 2].map(|()| &signers[rng.usize(..signers.len())].1);
            let mut claim = good_claim(key, rng);
            if rng.usize(..3) == 0 {
                spoil(&mut claim, other.verifier(), rng);
            }
            claim
        };
        let claims: Vec<_> = (0..rng.usize(1..70)).map(|_| claim(rng)).collect();
        let expected: Vec<_> = claims.iter().map(Claim::is_signature_valid).collect();
        for kernel in Kernel::all() {
            let verdicts = BatchVerifier::new(kernel).check(&claims, table_of);
            assert!(
                verdicts.iter().zip(&expected).all(|(verdict, good)| verdict.is_some() || !good)
            );
            tally(verdicts, &expected, &mut counts, kernel);
        }
        done += claims.len();
    }
    println!("{done} cases on {:?}: refused, accepted and left over {counts:?}", Kernel::all());
    assert!(!counts.contains(&0));
}

#[test]
fn new_signers_get_libsecp256k1s_verdict_in_each_way() {
    Table::build_permanent();
    let rng = &mut Rng::with_seed(5);
    let (mut done, mut counts, mut combinations) = (0, [0; 3], [0; 2]);
    while done < case_count(250) {
        let (key, bad_in_100) = (key_of(scalar(rng)).1, [0, 0, 4, 30][rng.usize(..4)]);
        let mut claims = Vec::<Claim>::new();
        for _ in 0..rng.usize(1..50) {
            // Some have the same signer, and some are the same altogether.
            let mut claim = match (rng.usize(..10), claims.first()) {
                (0, Some(first)) if first.is_signature_valid() => *first,
                (1, _) => good_claim(&key, rng),
                _ => new_claim(rng),
            };
            if rng.usize(..100) < bad_in_100 {
                spoil(&mut claim, key.verifier(), rng);
            }
            claims.push(claim);
        }
        let expected: Vec<_> = claims.iter().map(Claim::is_signature_valid).collect();
        for kernel in Kernel::all() {
            tally(
                BatchVerifier::new(kernel).check(&claims, |_| None),
                &expected,
                &mut [0; 3],
                kernel,
            );
            let Some(equations) = equations(&claims) else { continue };
            tally(side_by_side::check(kernel, &equations), &expected, &mut counts, kernel);
            let are_all_met = combined::are_all_met(kernel, &equations);
            assert_eq!(are_all_met, !expected.contains(&false), "{kernel} near case {done}");
            combinations[usize::from(are_all_met)] += 1;
        }
        done += claims.len();
    }
    println!("{done} cases on {:?}: refused, accepted and left over {counts:?}", Kernel::all());
    println!("combinations that failed and that held {combinations:?}");
    assert!(counts[0] > 0 && counts[1] > 20 * counts[2] && !combinations.contains(&0));
}

#[test]
fn two_errors_do_not_cancel_in_a_combination() {
    let rng = &mut Rng::with_seed(6);
    let (key, error) = (key_of(scalar(rng)).1, scalar(rng));
    let claims = [error, -error].map(|error| {
        let claim = good_claim(&key, rng);
        with_s(claim, claim.parts().unwrap().1 + error)
    });
    assert!(!combined::are_all_met(Kernel::Portable, &equations(&claims).unwrap()));
}

#[test]
fn a_failed_combination_is_split_until_the_bad_signature_is_among_few() {
    Table::build_permanent();
    let rng = &mut Rng::with_seed(7);
    let mut claims: Vec<_> = (0..16).map(|_| new_claim(rng)).collect();
    claims[5].digest[0] ^= 1;
    let expected = (0..16).map(|place| (!(4..8).contains(&place)).then_some(true));
    assert_eq!(
        BatchVerifier::new(Kernel::Portable).check(&claims, |_| None),
        Vec::from_iter(expected)
    );
}

/// These sum to the point at infinity, so every way leaves them to libsecp256k1.
#[test]
fn a_flood_that_wastes_batches_ends_them_until_good_signatures_have_paid() {
    Table::build_permanent();
    let rng = &mut Rng::with_seed(8);
    let (secret, key) = key_of(scalar(rng));
    let good: Vec<_> = (0..4).map(|_| good_claim(&key, rng)).collect();
    let at_infinity = |claim: &Claim| {
        with_s(
            *claim,
            challenge(&claim.parts().unwrap().0, &key.verifier(), &claim.digest) * secret,
        )
    };
    let bad: Vec<_> = good.iter().map(at_infinity).collect();
    for kernel in Kernel::all() {
        let mut verifier = BatchVerifier::new(kernel);
        assert_eq!(verifier.check(&good, |_| None), [Some(true); 4]);
        (0..256).for_each(|_| assert_eq!(verifier.check(&bad, |_| None), [None; 4]));
        assert_eq!(verifier.check(&good, |_| None), [None; 4], "{kernel}");
        (0..256).for_each(|_| verifier.note_good_alone());
        assert_eq!(verifier.check(&good, |_| None), [Some(true); 4], "{kernel}");
    }
}

fn edge_scalars(rng: &mut Rng) -> Scalar {
    let mut power = || (0..rng.usize(..256)).fold(Scalar::ONE, |power, _| power + power);
    let (first, second) = (power(), power());
    let scalar = match rng.usize(..4) {
        0 => Scalar::from(rng.u64(1..600)),
        1 => first + Scalar::from(rng.u64(..3)) - Scalar::ONE,
        2 => first - second,
        _ => scalar(rng),
    };
    if rng.bool() { scalar } else { -scalar }
}

#[test]
fn every_scalar_has_short_halves() {
    let rng = &mut Rng::with_seed(9);
    assert!((0..case_count(3000)).all(|_| Odd::halves(&edge_scalars(rng)).is_some()));
}

/// A signature's e is a hash and cannot be chosen, so these go in below it.
#[test]
fn chosen_scalars_give_libsecp256k1s_point_or_no_verdict() {
    let rng = &mut Rng::with_seed(2);
    let (signers, mut done, mut counts) = (signers(rng), 0, [[0; 3]; 2]);
    while done < case_count(400) {
        let (mut checks, mut expected) = (Vec::new(), Vec::new());
        for _ in 0..rng.usize(1..40) {
            let ((secret, key, table), minus_e) =
                (&signers[rng.usize(..signers.len())], edge_scalars(rng));
            // Partial sums that equal or oppose the next term, and totals at infinity.
            let s = match rng.usize(..4) {
                0 => -minus_e * secret,
                1 => {
                    Scalar::from(rng.u64(..128) * 2 + 1)
                        * if rng.bool() { *secret } else { -*secret }
                }
                _ => edge_scalars(rng),
            };
            let point = secret_of(&(s + minus_e * secret))
                .map(|total| PublicKey::from_secret_key(&total).x_only_public_key());
            let [signer, r] =
                [key.verifier().0, point.map_or([0; 32], |point| point.0.to_byte_array())]
                    .map(|x| Element::from_bytes(&x).unwrap());
            checks.push((Equation { signer, r, s, minus_e }, &**table));
            expected.push(point.is_some_and(|point| point.1 == Parity::Even));
        }
        let equations = Vec::from_iter(checks.iter().map(|check| check.0));
        for kernel in Kernel::all() {
            tally(returning::check(kernel, &checks), &expected, &mut counts[0], kernel);
            tally(side_by_side::check(kernel, &equations), &expected, &mut counts[1], kernel);
        }
        done += checks.len();
    }
    println!("{done} cases on {:?}: odd y, even y and left over {counts:?}", Kernel::all());
    assert!(counts.as_flattened().iter().all(|&count| count > done / 10));
}
