//! Bulk arithmetic in GF(2^8) with the polynomial 0x11d, and the checksum that goes with it.
//!
//! One algorithm (`generic`) serves every vector width, with a thin file for each architecture. A [`Kernel`] exists
//! only if the processor can run it, which is what makes its methods safe. This is the only crate with `unsafe`.
#![allow(unsafe_code)]

#[cfg(target_arch = "aarch64")]
mod aarch64;
mod crc;
mod generic;
mod scalar;
mod tables;
#[cfg(target_arch = "x86_64")]
mod x86_64;

use std::sync::LazyLock;

pub use crc::crc32c_abreast;
use generic::Job;

/// Dot products on one instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    name: &'static str,
    run: unsafe fn(Job<'_, '_>),
}

impl Kernel {
    /// The fastest kernel here.
    pub fn best() -> Kernel {
        static BEST: LazyLock<Kernel> = LazyLock::new(|| Kernel::available()[0]);
        *BEST
    }

    /// Every kernel that runs here, fastest first. The last is scalar.
    pub fn available() -> Vec<Kernel> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels.extend(x86_64::available());
        #[cfg(target_arch = "aarch64")]
        kernels.extend(aarch64::available());
        kernels.push(scalar::KERNEL);
        kernels
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    /// Sets `outputs[o]` to the sum over `i` of `matrix[o * inputs.len() + i] * inputs[i]`.
    ///
    /// # Panics
    /// If the buffers differ in length, or the matrix is not `outputs` by `inputs`.
    pub fn dot(self, matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.checked(Job {
            matrix,
            inputs,
            outputs,
            accumulate: false,
        });
    }

    /// Adds `factor * input` to `output`.
    ///
    /// # Panics
    /// If the buffers differ in length.
    pub fn mul_add(self, factor: u8, input: &[u8], output: &mut [u8]) {
        self.checked(Job {
            matrix: &[factor],
            inputs: &[input],
            outputs: &mut [output],
            accumulate: true,
        });
    }

    fn checked(self, job: Job<'_, '_>) {
        assert_eq!(
            job.matrix.len(),
            job.inputs.len() * job.outputs.len(),
            "the matrix is not outputs by inputs"
        );
        let Some(len) = job.outputs.first().map(|output| output.len()) else {
            return;
        };
        assert!(
            job.inputs.iter().all(|input| input.len() == len),
            "buffers differ in length"
        );
        assert!(
            job.outputs.iter().all(|output| output.len() == len),
            "buffers differ in length"
        );
        // SAFETY: a Kernel is made only after its instruction set was detected, and the shapes were just checked.
        unsafe { (self.run)(job) }
    }
}
