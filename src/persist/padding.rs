//! What is written ahead of an increment's last record: lines of `#`, which Redis and its tools take
//! for comments. They can therefore open the file at any time, and Redis adds to it after those.
//!
//! The lines end at fixed offsets, in the middle of a sector. A write that a power cut tears leaves
//! old padding up to the edge of a sector, so what follows there never passes for Redis's commands.

/// Redis reads a comment in pieces of about 1 KB, and each has to begin with `#`.
const LINE_BYTES: usize = 512;
const LINE_END: usize = LINE_BYTES / 2;
const MOST_BYTES: usize = 256 * 1024;

static LINES: [u8; MOST_BYTES + LINE_END] = {
    let (mut lines, mut end) = ([b'#'; _], LINE_END);
    while end <= lines.len() {
        lines[end - 1] = b'\n';
        end += LINE_BYTES;
    }
    lines
};

/// Padding that begins at `offset`, for a file that is worth about `wanted` bytes of it.
pub fn at(offset: u64, wanted: usize) -> &'static [u8] {
    let lines = wanted.clamp(2 * LINE_BYTES, MOST_BYTES).next_multiple_of(LINE_BYTES);
    &LINES[offset as usize % LINE_BYTES..lines + LINE_END]
}

/// Padding in two parts: all but the last line, and that.
pub fn split_last_line(padding: &[u8]) -> (&[u8], &[u8]) {
    padding.split_at(padding.len() - LINE_BYTES)
}

/// Whether the padding that follows a record which ends here would begin with `#`.
pub fn may_begin_at(offset: u64) -> bool {
    LINES[offset as usize % LINE_BYTES] == b'#'
}

/// Where the whole lines of padding end that begin at `offset`, or `offset` if there are none.
pub fn end_of(file: &[u8], mut offset: usize) -> usize {
    loop {
        let len = LINE_BYTES - (offset + LINE_END) % LINE_BYTES;
        if !file[offset..].starts_with(&LINES[offset % LINE_BYTES..][..len]) {
            return offset;
        }
        offset += len;
    }
}

/// Whether a byte holds nothing: it is padding, or it was never written.
pub fn is_blank(byte: &u8) -> bool {
    matches!(byte, 0 | b'#' | b'\n')
}
