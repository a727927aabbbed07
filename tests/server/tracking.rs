//! Invalidation messages for client-side caches.
