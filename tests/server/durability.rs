//! The log: acknowledged writes survive crashes, and damage is refused.
