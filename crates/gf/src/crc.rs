//! CRC-32C of several short inputs at once.
//!
//! One input keeps the processor's CRC instruction waiting for its last result. Libraries split it and join the parts,
//! which for a few KiB costs much of the gain. Separate inputs need no joining.

/// The CRC-32C of each input. `None` where a library would be faster, or unless all have one length in whole words.
pub fn crc32c_abreast<const N: usize>(inputs: [&[u8]; N]) -> Option<[u32; N]> {
    let len = inputs.first()?.len();
    if !len.is_multiple_of(8) || inputs.iter().any(|input| input.len() != len) {
        return None;
    }
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("sse4.2")
        && !(is_x86_feature_detected!("avx512vl") && is_x86_feature_detected!("vpclmulqdq"))
    {
        // SAFETY: the processor has SSE4.2.
        return Some(unsafe { sse42(inputs.map(|input| input.as_chunks().0), len / 8) });
    }
    None
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn sse42<const N: usize>(inputs: [&[[u8; 8]]; N], words: usize) -> [u32; N] {
    let inputs = inputs.map(|input| &input[..words]);
    let mut sums = [u64::from(u32::MAX); N];
    for at in 0..words {
        for (sum, input) in sums.iter_mut().zip(inputs) {
            *sum = std::arch::x86_64::_mm_crc32_u64(*sum, u64::from_le_bytes(input[at]));
        }
    }
    sums.map(|sum| !sum as u32)
}
