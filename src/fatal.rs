//! Says why the process ends, when a signal ends it for a cause that an operator can mend.
//!
//! Nothing here allocates once a signal has come.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::fmt::Write;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use arrayvec::ArrayString;

use crate::logging;

/// The addresses of each mapped file, and what to say if it cannot be read.
static MAPPED: Mutex<Vec<(Range<usize>, String)>> = Mutex::new(Vec::new());
static FAILED_ALLOCATION: AtomicUsize = AtomicUsize::new(0);

pub fn explain_signals() {
    for signal in [libc::SIGBUS, libc::SIGABRT, libc::SIGXCPU] {
        // SAFETY: zeros are a valid action with an empty mask, and `explain` has the signature
        // that `SA_SIGINFO` calls for.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = explain as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_RESETHAND | libc::SA_ONSTACK;
            libc::sigaction(signal, &action, std::ptr::null_mut());
        }
    }
}

/// An allocation has failed. Unless its caller can do without, the process is about to abort.
pub fn note_failed_allocation(bytes: usize) {
    FAILED_ALLOCATION.store(bytes, Relaxed);
}

/// While this lives, a failure to read the mapping ends the process with the file's name.
pub struct Mapping(usize);

impl Mapping {
    pub fn of(path: &Path, bytes: &[u8]) -> Self {
        let start = bytes.as_ptr().addr();
        let message = format!("cannot read {path:?}: it was cut short, or the disk has failed");
        let mut mapped = MAPPED.lock().unwrap_or_else(PoisonError::into_inner);
        mapped.push((start..start + bytes.len(), message));
        Self(start)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let mut mapped = MAPPED.lock().unwrap_or_else(PoisonError::into_inner);
        mapped.retain(|(addresses, _)| addresses.start != self.0);
    }
}

extern "C" fn explain(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let mut message = ArrayString::<128>::new();
    match (signal, FAILED_ALLOCATION.load(Relaxed)) {
        // SAFETY: the kernel passes a valid record, which for this signal holds an address.
        (libc::SIGBUS, _) => exit_if_mapped(unsafe { (*info).si_addr() }.addr()),
        (libc::SIGXCPU, _) => message.push_str("the limit on processor time has been reached"),
        (_, 0) => {}
        (_, bytes) => _ = write!(message, "out of memory: {bytes} bytes could not be allocated"),
    }
    if !message.is_empty() {
        logging::last_words(&message);
    }
    // SAFETY: it has no preconditions. The default action is back, and is taken on return.
    unsafe { libc::raise(signal) };
}

/// The fault came from reading a file's bytes, which nobody does while holding the list.
fn exit_if_mapped(address: usize) {
    let mapped = MAPPED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, message)) = mapped.iter().find(|(addresses, _)| addresses.contains(&address)) {
        logging::last_words(message);
        signal_hook::low_level::exit(1);
    }
}
