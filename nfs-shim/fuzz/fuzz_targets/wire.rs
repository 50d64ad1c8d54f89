//! Fuzzes the parsers of records, calls and handles. The first byte says how the stream is cut up.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some((&step, stream)) = data.split_first() {
        reserv_nfs::wire::exercise(stream, step.into());
    }
});
