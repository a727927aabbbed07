//! What a script may cost: its memory, its time in built-in functions, and its arguments.
