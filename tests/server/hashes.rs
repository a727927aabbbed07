//! Hash commands and field expiry.
