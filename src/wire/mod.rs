//! Protocol messages, from bytes to values and back. Nothing here does I/O.

pub(crate) mod range;
