//! Bulk arithmetic in GF(2^8) with the polynomial 0x11d, and the checksum that goes with it.
//!
//! One algorithm (`generic`) serves every vector width, with a thin file for each architecture. A [`Kernel`] exists
//! only if the processor can run it, which is what makes its methods safe. This is the only crate with `unsafe`.
#![allow(unsafe_code)]

#[cfg(target_arch = "aarch64")]
mod aarch64;
mod crc;
mod generic;
mod kernel;
mod scalar;
mod tables;
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86_64;

use std::sync::LazyLock;

pub use crc::crc32c_abreast;
pub use kernel::Kernel;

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
        kernels.push(Kernel {
            name: "scalar",
            run: generic::dot::<scalar::Byte>,
        });
        kernels
    }
}
