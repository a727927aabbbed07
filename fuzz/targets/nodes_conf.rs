#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| amberkv::fuzzing::nodes_conf(data));
