//! Each kernel's field arithmetic against k256's.

use fastrand::Rng;

use super::element::{Element, FOLD, Field};
use super::kernel::Kernel;
use super::lanes::{Lanes, Work, root_candidate};
use super::words::bytes_of;

fn value(element: Element) -> Field {
    let base = Field::from_u64(1 << 32).square();
    let digits = element.0.into_iter().rev().map(Field::from_u64);
    digits.fold(Field::ZERO, |sum, digit| (sum.mul(&base) + digit).normalize())
}

/// Gives the results.
pub(super) fn assert_agrees<L: Lanes>([a, b, c]: [L; 3]) -> [L; 8] {
    let results = [
        a.times(&b),
        a.squared(),
        a.times_difference(&b, &c),
        L::sum([&a, &b]),
        L::sum([&a, &b, &c]),
        a.minus([&b]),
        a.minus([&b, &c, &c]),
        a.negated_in(0b0110_1001),
    ];
    for lane in 0..L::COUNT {
        let operands = [a, b, c].map(|operand| operand.lane(lane));
        let [x, y, z] = operands.map(value);
        let (minus_y, minus_z) = (y.negate(1), z.negate(1));
        let expected = [
            x.mul(&y),
            x.square(),
            x.mul(&(y + minus_z)),
            x + y,
            x + y + z,
            x + minus_y,
            x + minus_y + minus_z + minus_z,
            if [0, 3, 5, 6].contains(&lane) { x.negate(1) } else { x },
        ];
        assert_eq!(
            results.map(|result| bytes_of(result.lane(lane).reduced())),
            expected.map(|field| <[u8; 32]>::from(field.normalize().to_bytes())),
            "{operands:x?}"
        );
    }
    results
}

/// Words at the edges reach the carries that random ones never do.
fn element(rng: &mut Rng) -> Element {
    let edges = [0, 0, 1, FOLD, FOLD - 1, !FOLD, FOLD.wrapping_neg(), !0, !0, !0, 1 << 63];
    let bias = rng.usize(..3) * 10;
    Element([(); 4].map(|()| {
        edges.get(rng.usize(..edges.len() + bias)).copied().unwrap_or_else(|| rng.u64(..))
    }))
}

struct Agreement;

impl Work for Agreement {
    type Output = ();

    fn run<L: Lanes>(self) {
        let rng = &mut Rng::with_seed(3);
        for round in 0..8000 / L::COUNT {
            let [a, b, c] = [(); 3].map(|()| {
                let elements = [(); 8].map(|()| element(rng));
                let lanes = L::gather(|lane| elements[lane]);
                assert!((0..L::COUNT).all(|lane| value(lanes.lane(lane)) == value(elements[lane])));
                lanes
            });
            let results = assert_agrees([a, b, c]);
            assert_agrees([(); 3].map(|()| results[rng.usize(..results.len())]));
            if round % 100 == 0 {
                let (again, one) =
                    (root_candidate(&a.squared()).squared(), a.inverse().map(|it| it.times(&a)));
                assert!((0..L::COUNT).all(|lane| again.lane(lane) == a.squared().lane(lane)));
                let has_zero = (0..L::COUNT).any(|lane| a.lane(lane) == Element::ZERO);
                assert_eq!(
                    one.map(|one| one.lane(L::COUNT - 1)),
                    (!has_zero).then_some(Element::ONE)
                );
            }
        }
    }
}

#[test]
fn every_kernel_agrees_with_k256() {
    Kernel::all().into_iter().for_each(|kernel| kernel.run(8, Agreement));
}
