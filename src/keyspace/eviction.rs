//! Chooses and deletes keys when memory is over its limit.
