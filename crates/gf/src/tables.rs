//! Each factor's multiplication, in the forms that the kernels load.

const fn multiply(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        if b & 1 != 0 {
            product ^= a;
        }
        a = (a << 1) ^ if a & 0x80 != 0 { 0x1d } else { 0 };
        b >>= 1;
    }
    product
}

/// A factor's products with every low nibble, and with every high one.
#[derive(Clone, Copy)]
#[repr(C, align(32))]
pub(crate) struct Nibbles {
    pub(crate) low: [u8; 16],
    pub(crate) high: [u8; 16],
}

pub(crate) static NIBBLES: [Nibbles; 256] = {
    let mut tables = [Nibbles {
        low: [0; 16],
        high: [0; 16],
    }; 256];
    let mut at = 0;
    while at < 256 * 16 {
        let factor = at / 16;
        let nibble = at % 16;
        tables[factor].low[nibble] = multiply(factor as u8, nibble as u8);
        tables[factor].high[nibble] = multiply(factor as u8, (nibble as u8) << 4);
        at += 1;
    }
    tables
};

/// A factor as the 8x8 bit matrix of GF2P8AFFINEQB, in which byte `7 - i` selects the input bits of output bit `i`.
/// GFNI's own multiplication is fixed to another polynomial.
#[cfg(target_arch = "x86_64")]
pub(crate) static AFFINE: [u64; 256] = {
    let mut matrices = [0; 256];
    let mut at = 0;
    while at < 256 * 64 {
        let factor = at / 64;
        let output = at / 8 % 8;
        let input = at % 8;
        let bit = (multiply(factor as u8, 1 << input) >> output) & 1;
        matrices[factor] |= (bit as u64) << (8 * (7 - output) + input);
        at += 1;
    }
    matrices
};
