#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| amberkv::fuzzing::rdb_file(data));
