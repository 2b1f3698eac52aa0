//! The kernels for x86-64: SSSE3, AVX2 and AVX-512, and the last two with GFNI.

use std::arch::x86_64::*;

use crate::{
    generic::dot,
    kernel::{Job, Kernel},
    tables::{AFFINE, NIBBLES},
    vector::vector,
};

/// The factor's tables for low and high nibbles.
#[inline(always)]
unsafe fn nibbles(factor: u8) -> (__m128i, __m128i) {
    let table = &NIBBLES[usize::from(factor)];
    // SAFETY: each table is 16 bytes, and SSE2 is part of x86-64.
    unsafe {
        (
            _mm_loadu_si128(table.low.as_ptr().cast()),
            _mm_loadu_si128(table.high.as_ptr().cast()),
        )
    }
}

vector!(
    Ssse3(__m128i),
    _mm_setzero_si128(),
    _mm_loadu_si128,
    _mm_storeu_si128,
    _mm_xor_si128,
    |value, factor| {
        let mask = _mm_set1_epi8(15);
        let (low, high) = nibbles(factor);
        _mm_xor_si128(
            _mm_shuffle_epi8(low, _mm_and_si128(value, mask)),
            _mm_shuffle_epi8(high, _mm_and_si128(_mm_srli_epi64::<4>(value), mask)),
        )
    }
);

vector!(
    Avx2(__m256i),
    _mm256_setzero_si256(),
    _mm256_loadu_si256,
    _mm256_storeu_si256,
    _mm256_xor_si256,
    |value, factor| {
        let mask = _mm256_set1_epi8(15);
        let (low, high) = nibbles(factor);
        let low = _mm256_broadcastsi128_si256(low);
        let high = _mm256_broadcastsi128_si256(high);
        _mm256_xor_si256(
            _mm256_shuffle_epi8(low, _mm256_and_si256(value, mask)),
            _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64::<4>(value), mask)),
        )
    }
);

vector!(
    Avx512(__m512i),
    _mm512_setzero_si512(),
    _mm512_loadu_si512,
    _mm512_storeu_si512,
    _mm512_xor_si512,
    |value, factor| {
        let mask = _mm512_set1_epi8(15);
        let (low, high) = nibbles(factor);
        let low = _mm512_broadcast_i32x4(low);
        let high = _mm512_broadcast_i32x4(high);
        _mm512_xor_si512(
            _mm512_shuffle_epi8(low, _mm512_and_si512(value, mask)),
            _mm512_shuffle_epi8(high, _mm512_and_si512(_mm512_srli_epi64::<4>(value), mask)),
        )
    }
);

vector!(
    GfniAvx2(__m256i),
    _mm256_setzero_si256(),
    _mm256_loadu_si256,
    _mm256_storeu_si256,
    _mm256_xor_si256,
    |value, factor| _mm256_gf2p8affine_epi64_epi8::<0>(value, _mm256_set1_epi64x(AFFINE[usize::from(factor)] as i64))
);

vector!(
    GfniAvx512(__m512i),
    _mm512_setzero_si512(),
    _mm512_loadu_si512,
    _mm512_storeu_si512,
    _mm512_xor_si512,
    |value, factor| _mm512_gf2p8affine_epi64_epi8::<0>(value, _mm512_set1_epi64(AFFINE[usize::from(factor)] as i64))
);

/// The kernel for a vector type, if the processor has its features. One list both enables and detects them, so the
/// two cannot drift apart.
macro_rules! kernel {
    ($name:literal, $vector:ty, $($feature:tt),+) => {{
        $(#[target_feature(enable = $feature)])+
        unsafe fn run(job: Job<'_, '_>) {
            // SAFETY: this function has the instruction set, and the caller vouches for the job.
            unsafe { dot::<$vector>(job) }
        }
        ($(is_x86_feature_detected!($feature))&&+).then_some(Kernel { name: $name, run })
    }};
}

pub(crate) fn available() -> impl Iterator<Item = Kernel> {
    [
        kernel!("gfni-avx512", GfniAvx512, "gfni", "avx512f", "avx512bw"),
        kernel!("gfni-avx2", GfniAvx2, "gfni", "avx2"),
        kernel!("avx512", Avx512, "avx512f", "avx512bw"),
        kernel!("avx2", Avx2, "avx2"),
        kernel!("ssse3", Ssse3, "ssse3"),
    ]
    .into_iter()
    .flatten()
}
