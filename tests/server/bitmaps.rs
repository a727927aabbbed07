//! Bit commands and BITFIELD.
