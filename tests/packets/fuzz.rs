//! Replays the fuzzers' seeds, and each input that once broke a property.

use std::fs;
use std::path::Path;

use hppr::internals::fuzz;

macro_rules! replay {
    ($($target:ident),*) => {$(
        #[test]
        fn $target() {
            replay(stringify!($target), fuzz::$target);
        }
    )*};
}

replay!(acl, add, packet, quib, record, release, trailer, urc);

/// Each case also runs cut short at every length.
fn replay(target: &str, check: fn(&[u8])) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz-cases").join(target);
    let cases: Vec<_> = fs::read_dir(folder).unwrap().map(|case| case.unwrap().path()).collect();
    assert!(!cases.is_empty());
    for case in cases {
        println!("{}", case.display());
        let input = fs::read(case).unwrap();
        (0..=input.len()).for_each(|len| check(&input[..len]));
    }
}
