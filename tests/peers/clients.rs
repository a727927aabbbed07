//! Stock clients and tools work unchanged.
