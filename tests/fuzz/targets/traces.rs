#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    tallyline_traces::fuzzing::read(input);
});
