#![no_main]

libfuzzer_sys::fuzz_target!(
    init: keiko::fuzz::silence_caught_panics(),
    |bytes: &[u8]| keiko::fuzz::book(bytes)
);
