//! A vector of one byte, for the kernel that runs on any processor and for the tail of every other.

use std::{ops::BitXor, ptr};

use crate::{tables::NIBBLES, vector::vector};

vector!(Byte(u8), 0, ptr::read, ptr::write, BitXor::bitxor, |value, factor| {
    let table = &NIBBLES[usize::from(factor)];
    table.low[usize::from(value & 15)] ^ table.high[usize::from(value >> 4)]
});
