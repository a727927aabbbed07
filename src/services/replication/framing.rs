//! Where a snapshot ends on a link.

use crate::resp::number::parse_integer;

const MARK_LEN: usize = 40;

pub enum Framing {
    /// After this many more bytes.
    Length(usize),
    /// Before these bytes. The primary sends nothing after them until the replica has answered.
    Mark([u8; MARK_LEN]),
}

impl Framing {
    /// From the rest of the line that starts with `$`.
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        match text.strip_prefix(b"EOF:") {
            Some(mark) => mark.try_into().ok().map(Self::Mark),
            None => parse_integer(text)?.try_into().ok().map(Self::Length),
        }
    }

    /// Takes a piece of the snapshot from the front of `input`, and says whether it is the last.
    /// What could be the start of the mark is left there.
    pub fn take<'a>(&mut self, input: &mut &'a [u8]) -> (&'a [u8], bool) {
        match self {
            Self::Length(left) => {
                let piece;
                (piece, *input) = input.split_at(input.len().min(*left));
                *left -= piece.len();
                (piece, *left == 0)
            }
            Self::Mark(mark) => {
                let (piece, tail) = input.split_at(input.len().saturating_sub(MARK_LEN));
                let is_last = tail == mark;
                *input = if is_last { &[] } else { tail };
                (piece, is_last)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_ends_in_its_place_however_the_reads_divide_it() {
        let (snapshot, mark) = ("0123456789".repeat(9), "m".repeat(MARK_LEN));
        for (line, ending, left) in
            [("90", "*1\r\n", "*1\r\n"), (&format!("EOF:{mark}"), &mark, "")]
        {
            let sent = snapshot.clone() + ending;
            for size in 1..=sent.len() {
                let mut framing = Framing::parse(line.as_bytes()).unwrap();
                let (mut buffer, mut taken, mut is_whole) = (Vec::new(), Vec::new(), false);
                for read in sent.as_bytes().chunks(size) {
                    buffer.extend_from_slice(read);
                    let mut input = &buffer[..];
                    if !is_whole {
                        let (bytes, is_last) = framing.take(&mut input);
                        taken.extend_from_slice(bytes);
                        is_whole = is_last;
                    }
                    buffer = input.to_vec();
                }
                assert_eq!(
                    (is_whole, &taken[..], &buffer[..]),
                    (true, snapshot.as_bytes(), left.as_bytes())
                );
            }
        }
    }
}
