//! Configuration files, arguments and CONFIG.
