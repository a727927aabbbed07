//! What the settings ask of the operating system for the process as a whole.

pub mod affinity;
pub mod oom_score;
pub mod title;
