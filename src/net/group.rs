//! The system's groups, from wherever it keeps them.

#![allow(unsafe_code)]

use std::ffi::CString;
use std::io;
use std::mem::MaybeUninit;

/// Room for a group's record, which lists its members.
const RECORD_BYTES: usize = 1 << 20;

/// The id of the group that has this name, or else this number.
pub fn id_of(group: &str) -> io::Result<u32> {
    let name = CString::new(group)?;
    let (mut record, mut text) = (MaybeUninit::uninit(), vec![0; RECORD_BYTES]);
    let mut found = std::ptr::null_mut();
    // SAFETY: each pointer is valid for its length. `found` is left null, or set to `record` once
    // that is filled in.
    let id = unsafe {
        let (record, start) = (record.as_mut_ptr(), text.as_mut_ptr());
        libc::getgrnam_r(name.as_ptr(), record, start, RECORD_BYTES, &raw mut found);
        found.as_ref().map(|record| record.gr_gid)
    };
    let unknown = || io::Error::other(format!("there is no group {group:?} for unixsocketgroup"));
    id.or_else(|| group.parse().ok()).ok_or_else(unknown)
}
