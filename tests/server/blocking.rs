//! Commands that wait for data, and the order in which waiters are served.
