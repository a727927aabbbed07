//! Memory that is given back, and the work that an eviction takes.
