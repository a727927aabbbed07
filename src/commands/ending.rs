//! The two ways for a handler to end: with a refusal, or with the last part of its reply.

use super::call::Outcome;
use crate::resp::Reply;

#[inline(always)]
pub fn refuse_if<E>(condition: bool, error: E) -> Result<(), E> {
    if condition { Err(error) } else { Ok(()) }
}

macro_rules! reply_with {
    ($($name:ident $(<$item:ident>)? ($($value:ident: $kind:ty),*) = $write:path;)*) => {
        /// Each method writes a reply, and gives the outcome of a command that succeeded.
        pub trait ReplyWith {
            $(fn $name $(<$item>)? (&mut self, $($value: $kind),*) -> Outcome;)*
        }

        impl ReplyWith for Reply {
            $(#[inline] fn $name $(<$item>)? (&mut self, $($value: $kind),*) -> Outcome {
                $write(self, $($value),*);
                Ok(())
            })*
        }
    };
}

reply_with! {
    with_ok() = Reply::ok;
    with_nil() = Reply::nil;
    with_nil_array() = Reply::nil_array;
    with_array(len: usize) = Reply::array;
    with_integer(value: impl itoa::Integer) = Reply::integer;
    with_status(text: &str) = Reply::status;
    with_text(text: impl AsRef<[u8]>) = Reply::text;
    with_bit(value: bool) = Reply::bit;
    with_bulk(bytes: impl AsRef<[u8]>) = Reply::bulk;
    with_bulk_or_nil(bytes: Option<impl AsRef<[u8]>>) = Reply::bulk_or_nil;
    with_bulks(items: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>)
        = Reply::bulks;
    with_optional<T>(value: Option<T>, write: impl FnOnce(&mut Self, T)) = Reply::or_nil;
    with_each<T>(items: impl ExactSizeIterator<Item = T>, write: impl FnMut(&mut Self, T)) = each;
}

/// An array with one element for each item.
fn each<I: ExactSizeIterator>(out: &mut Reply, all: I, mut write: impl FnMut(&mut Reply, I::Item)) {
    out.array(all.len());
    all.for_each(|item| write(out, item));
}
