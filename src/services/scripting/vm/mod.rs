//! What amberkv changes in stock Lua 5.1.5, and all of the unsafe code of scripting.
//!
//! Lua is compiled as it comes. `build.rs` has the linker send each call of a few of its functions,
//! from another C file or from mlua, to the `__wrap_` function of the same name here.
//!
//! Lua raises an error with `longjmp`, which runs no destructor. So no function here holds a value
//! that has one while it calls anything that can raise.

#![allow(unsafe_code)]

/// Declares functions of Lua, each with a wrapper that evaluates `first` and then calls it.
macro_rules! wrap {
    ($($wrap:ident = $real:ident($($name:ident: $kind:ty),*) $(-> $result:ty)?,
        first $first:expr;)*) => {$(
        unsafe extern "C-unwind" {
            fn $real($($name: $kind),*) $(-> $result)?;
        }

        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $wrap($($name: $kind),*) $(-> $result)? {
            // SAFETY: the arguments are those that Lua meant for the original.
            unsafe {
                $first;
                $real($($name),*)
            }
        }
    )*};
}

mod allocation;
mod frame;
mod hook;
mod interning;
mod layout;
mod stack;

pub use self::allocation::{guard_allocations, system_has_room};
pub use self::frame::{Builder, Frame, Kind, Slot, define_raw};
pub use self::hook::{BYTES_PER_INSTRUCTION, MAX_HOOK_INTERVAL, is_report_due, restart_hook_count};
pub use self::stack::{AllArguments, MAX_PUSHED};
