//! The calls of ISA-L that are timed. Its crate has no binding for the CRC.

use std::ffi::c_int;

#[cfg(feature = "link")]
use erasure_isa_l_sys as _;

unsafe extern "C" {
    fn ec_init_tables(inputs: c_int, outputs: c_int, matrix: *const u8, tables: *mut u8);
    fn ec_encode_data(
        len: c_int,
        inputs: c_int,
        outputs: c_int,
        tables: *const u8,
        from: *const *const u8,
        to: *const *mut u8,
    );
    fn crc32_iscsi(bytes: *const u8, len: c_int, start: u32) -> u32;
}

pub struct Encoder {
    inputs: usize,
    outputs: usize,
    tables: Vec<u8>,
}

impl Encoder {
    pub fn new(matrix: &[u8], inputs: usize) -> Self {
        let outputs = matrix.len() / inputs;
        let mut tables = vec![0; 32 * matrix.len()];
        // SAFETY: there are 32 bytes of table for each coefficient.
        unsafe { ec_init_tables(inputs as c_int, outputs as c_int, matrix.as_ptr(), tables.as_mut_ptr()) };
        Self {
            inputs,
            outputs,
            tables,
        }
    }

    pub fn encode(&self, inputs: &[&mut [u8]], outputs: &mut [&mut [u8]]) {
        let len = inputs[0].len();
        assert!(inputs.len() == self.inputs && outputs.len() == self.outputs);
        assert!(inputs.iter().chain(&*outputs).all(|buffer| buffer.len() == len));

        let from: Vec<_> = inputs.iter().map(|input| input.as_ptr()).collect();
        let to: Vec<_> = outputs.iter_mut().map(|output| output.as_mut_ptr()).collect();
        let [len, inputs, outputs] = [len, from.len(), to.len()].map(|count| count as c_int);
        // SAFETY: the shape and the lengths were just checked.
        unsafe { ec_encode_data(len, inputs, outputs, self.tables.as_ptr(), from.as_ptr(), to.as_ptr()) }
    }
}

pub fn crc(bytes: &[u8]) -> u32 {
    // SAFETY: the pointer and the length are one slice's.
    unsafe { crc32_iscsi(bytes.as_ptr(), bytes.len() as c_int, !0) }
}
