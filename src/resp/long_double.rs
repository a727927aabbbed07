//! The 80-bit floats in which Redis adds for `INCRBYFLOAT` and `HINCRBYFLOAT`.
