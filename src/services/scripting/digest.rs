//! The name of a script.

/// A SHA-1, in lower-case hexadecimal.
pub type Digest = [u8; 40];

pub fn digest(source: &[u8]) -> Digest {
    let bytes = sha1_smol::Sha1::from(source).digest().bytes();
    std::array::from_fn(|index| {
        let nibble = if index % 2 == 0 { bytes[index / 2] >> 4 } else { bytes[index / 2] & 15 };
        b"0123456789abcdef"[usize::from(nibble)]
    })
}
