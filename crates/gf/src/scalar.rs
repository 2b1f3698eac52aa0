//! The kernel for any processor, and the tail of every other.

use std::{ops::BitXor, ptr};

use crate::{
    Kernel,
    generic::{dot, vector},
    tables::NIBBLES,
};

vector!(Byte(u8), 0, ptr::read, ptr::write, BitXor::bitxor, |value, factor| {
    let table = &NIBBLES[usize::from(factor)];
    table.low[usize::from(value & 15)] ^ table.high[usize::from(value >> 4)]
});

pub(crate) const KERNEL: Kernel = Kernel {
    name: "scalar",
    run: dot::<Byte>,
};
