#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| hppr::internals::fuzz::release(input));
