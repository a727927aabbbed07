//! Sets of flags that several families use.

use crate::commands::row::Flag;

/// Needs no data, so it runs also while that is loading or stale.
pub const ANY_TIME: &[Flag] = &[Flag::Loading, Flag::Stale];
/// Concerns the caller's connection, which a script does not have.
pub const ON_CONNECTION: &[Flag] = &[Flag::NoScript, Flag::Loading, Flag::Stale];
/// Most commands that only an operator runs.
pub const ADMINISTRATIVE: &[Flag] = &[Flag::Admin, Flag::NoScript, Flag::Loading, Flag::Stale];
/// An operator's command that has to wait until the data is loaded.
pub const ADMIN_ON_DATA: &[Flag] = &[Flag::Admin, Flag::NoScript];
