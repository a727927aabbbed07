//! Hashes every byte of a long string.
//!
//! Lua keeps one copy of each string, in a hash table, and hashes at most 31 bytes of it. Strings
//! that differ only elsewhere share a bucket, and each new one is compared with all the others.
//! Shorter strings keep Lua's hash, and so `pairs` visits them in the same order as in Redis.

use std::ffi::c_int;
use std::hash::{BuildHasher, Hasher};
use std::{ptr, slice};

use foldhash::quality::FixedState;
use mlua::ffi::LUA_TSTRING;

use super::hook;
use super::layout::{Block, Global, State, StringHeader, Thread, WHITES};

/// From this length on, Lua's own hash skips bytes.
const LONG: usize = 32;

unsafe extern "C-unwind" {
    fn __real_luaS_newlstr(state: State, text: *const u8, len: usize) -> *mut StringHeader;
    fn luaS_resize(state: State, bucket_count: c_int);
    fn luaM_realloc_(state: State, block: Block, old_size: usize, size: usize) -> Block;
}

/// Gives the one string with these bytes. A length always leads to the same one of the two hashes.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __wrap_luaS_newlstr(
    state: State,
    text: *const u8,
    len: usize,
) -> *mut StringHeader {
    // SAFETY: Lua passes a live state, and `len` bytes that stay where they are.
    unsafe {
        if len < LONG {
            return __real_luaS_newlstr(state, text, len);
        }
        let (text, global) = (slice::from_raw_parts(text, len), (*Thread::of(state)).global);
        let hash = hash_of(text);
        hook::charge(state, len / hook::BYTES_PER_INSTRUCTION);
        find(global, text, hash).unwrap_or_else(|| add(state, global, text, hash))
    }
}

/// The seed is fixed, so that a script sees the same order of keys in every run.
fn hash_of(text: &[u8]) -> u32 {
    let mut hasher = FixedState::default().build_hasher();
    hasher.write(text);
    hasher.finish() as u32
}

unsafe fn bucket(global: *mut Global, hash: u32) -> *mut *mut StringHeader {
    // SAFETY: the mask keeps the index below the number of buckets.
    unsafe { (*global).buckets.add(hash as usize & ((*global).bucket_count as usize - 1)) }
}

unsafe fn find(global: *mut Global, text: &[u8], hash: u32) -> Option<*mut StringHeader> {
    // SAFETY: a bucket is a list of whole strings that ends in null.
    unsafe {
        let mut string = *bucket(global, hash);
        while !string.is_null() {
            let StringHeader { next, mark, len, .. } = *string;
            let bytes = string.add(1).cast::<u8>();
            if (*string).hash == hash && slice::from_raw_parts(bytes, len) == text {
                // The other white marks garbage that the collector has yet to free.
                if mark & WHITES & !(*global).current_white != 0 {
                    (*string).mark = mark ^ WHITES;
                }
                return Some(string);
            }
            string = next;
        }
        None
    }
}

unsafe fn add(state: State, global: *mut Global, text: &[u8], hash: u32) -> *mut StringHeader {
    // SAFETY: the block has the size by which Lua will free it, and its allocation raises an error
    // rather than give null. Nothing here runs the collector.
    unsafe {
        let (strings, buckets) = ((*global).string_count, (*global).bucket_count);
        if strings >= buckets as u32
            && let Some(doubled) = buckets.checked_mul(2)
        {
            luaS_resize(state, doubled);
        }
        let len = text.len();
        let size = size_of::<StringHeader>() + len + 1;
        let string = luaM_realloc_(state, ptr::null_mut(), 0, size).cast::<StringHeader>();
        let bytes = string.add(1).cast::<u8>();
        bytes.copy_from_nonoverlapping(text.as_ptr(), len);
        bytes.add(len).write(0);
        let next = bucket(global, hash).replace(string);
        let mark = (*global).current_white & WHITES;
        string.write(StringHeader { next, tag: LUA_TSTRING as u8, mark, keyword: 0, hash, len });
        (*global).string_count += 1;
        string
    }
}

#[cfg(test)]
mod tests {
    use std::iter::successors;

    use mlua::{Lua, Table};

    use super::*;

    /// The most strings that a new one could be compared with.
    fn longest_bucket(lua: &Lua) -> usize {
        let state = lua.exec_raw_lua(|raw| raw.state());
        // SAFETY: the state is alive and idle.
        unsafe {
            let global = (*Thread::of(state)).global;
            let len = |index| {
                let first = (*bucket(global, index)).as_ref();
                successors(first, |string| string.next.as_ref()).count()
            };
            (0..(*global).bucket_count as u32).map(len).max().unwrap()
        }
    }

    #[test]
    fn long_strings_that_differ_only_in_the_middle_do_not_share_a_bucket() {
        let lua = Lua::new();
        let script = "local side, all = ('x'):rep(600), {}
            for i = 1, 20000 do all[i] = side .. (100000 + i) .. side end
            return all";
        let strings: Table = lua.load(script).eval().unwrap();
        assert_eq!(strings.raw_len(), 20_000);
        assert!(longest_bucket(&lua) < 16, "{}", longest_bucket(&lua));
    }

    #[test]
    fn a_long_string_that_is_made_again_outlives_the_collection_of_its_garbage() {
        let script = "local side, kept = ('x'):rep(40), {}
            for round = 1, 3000 do
                for i = 1, 50 do local _ = side .. i end
                collectgarbage('step', 0)
                local number = round % 50 + 1
                kept[round % 7] = {number, side .. number}
                for _, pair in pairs(kept) do assert(pair[2]:sub(41) == tostring(pair[1])) end
            end
            for _, pair in pairs(kept) do assert(pair[2] == side .. pair[1]) end";
        Lua::new().load(script).exec().unwrap();
    }
}
