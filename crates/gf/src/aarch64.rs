//! The kernel for 64-bit ARM: NEON.

use std::arch::{aarch64::*, is_aarch64_feature_detected};

use crate::{
    generic::dot,
    kernel::{Job, Kernel},
    tables::NIBBLES,
    vector::vector,
};

vector!(
    Neon(uint8x16_t),
    vdupq_n_u8(0),
    vld1q_u8,
    vst1q_u8,
    veorq_u8,
    |value, factor| {
        let table = &NIBBLES[usize::from(factor)];
        veorq_u8(
            vqtbl1q_u8(vld1q_u8(table.low.as_ptr()), vandq_u8(value, vdupq_n_u8(15))),
            vqtbl1q_u8(vld1q_u8(table.high.as_ptr()), vshrq_n_u8::<4>(value)),
        )
    }
);

#[target_feature(enable = "neon")]
unsafe fn run(job: Job<'_, '_>) {
    // SAFETY: this function has the instruction set, and the caller vouches for the job.
    unsafe { dot::<Neon>(job) }
}

pub(crate) fn available() -> Option<Kernel> {
    is_aarch64_feature_detected!("neon").then_some(Kernel { name: "neon", run })
}
