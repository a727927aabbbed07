use fastrand::Rng;

use crate::rdb::lzf::{Compressor, decompress};

/// Runs of noise, and of repeats from every distance that LZF can and cannot reach.
fn any_text(random: &mut Rng) -> Vec<u8> {
    let (mut text, len) = (vec![random.u8(..)], 1 << random.u32(3..15));
    while text.len() < len {
        let (reach, run) = (1 << random.u32(..15), 1 << random.u32(..10));
        let distance = random.usize(1..=text.len().min(reach));
        let is_noise = random.u8(..3) == 0;
        for _ in 0..random.usize(..run) {
            text.push(if is_noise { random.u8(..) } else { text[text.len() - distance] });
        }
    }
    text
}

fn compressed(compressor: &mut Compressor, text: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    compressor.compress(text, &mut out).then_some(out)
}

#[test]
fn each_direction_agrees_with_the_reference_implementation() {
    let (mut random, mut compressor) = (Rng::with_seed(1), Compressor::take());
    let (mut shrunk, mut out) = (0, Vec::new());
    for _ in 0..400 {
        let text = any_text(&mut random);
        if let Some(ours) = compressed(&mut compressor, &text) {
            assert!(ours.len() + 4 <= text.len());
            assert_eq!(lzf::decompress(&ours, text.len()).unwrap(), text);
            shrunk += 1;
        }
        if let Ok(theirs) = lzf::compress(&text) {
            decompress(&theirs, text.len(), &mut out).unwrap();
            assert_eq!(out, text);
        }
    }
    assert!(shrunk > 250, "only {shrunk} were compressed");
}

#[test]
fn earlier_strings_do_not_change_the_result() {
    let (mut random, mut used) = (Rng::with_seed(2), Compressor::take());
    for _ in 0..100 {
        let text = any_text(&mut random);
        let fresh = compressed(&mut Compressor::take(), &text);
        assert_eq!(compressed(&mut used, &text), fresh);
        assert_eq!(compressed(&mut used, &text), fresh);
    }
}

#[test]
fn records_shrink_nearly_as_far_as_with_the_reference_implementation() {
    let record = |id| format!(r#"{{"id":{id},"name":"user{}","active":true}},"#, id * 7919 % 1000);
    let text: String = (0..500).map(record).collect();
    let ours = compressed(&mut Compressor::take(), text.as_bytes()).unwrap().len();
    let theirs = lzf::compress(text.as_bytes()).unwrap().len();
    assert!(ours < theirs + theirs / 5, "{ours} bytes against {theirs}");
}

#[test]
fn noise_is_left_as_it_is() {
    let mut random = Rng::with_seed(3);
    for len in [64, 1000, 100_000] {
        let digits: String = (0..len).map(|_| random.digit(16)).collect();
        assert_eq!(compressed(&mut Compressor::take(), digits.as_bytes()), None, "{len}");
    }
}

#[test]
fn a_false_length_is_refused_before_memory_is_taken() {
    let (ten_letters, mut out) = (b"\x00a\xe0\x00\x00", Vec::new());
    for len in [0, 9, 11, u32::MAX as usize] {
        assert_eq!(decompress(ten_letters, len, &mut out), None);
    }
    assert!(out.capacity() < 1000);
    assert_eq!(decompress(ten_letters, 10, &mut out), Some(()));
    assert_eq!(decompress(b"\x00a\xe0\x00\x01", 10, &mut out), None, "a match before the start");
}
