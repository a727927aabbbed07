//! A replica of another make ends with the same data, whatever order it keeps inside.
