//! The operations that the dot product needs of an instruction set.

/// A register of field elements. Every method needs the implementor's instruction set, and pointers that are valid
/// for `BYTES` bytes.
pub(crate) trait Vector: Copy {
    const BYTES: usize;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn add(self, other: Self) -> Self;
    unsafe fn mul(self, factor: u8) -> Self;
}

/// Implements [`Vector`] for a new wrapper of a register type, from one expression for each operation.
macro_rules! vector {
    ($name:ident($register:ty), $zero:expr, $load:path, $store:path, $add:path, |$value:ident, $factor:ident| $mul:expr) => {
        #[derive(Clone, Copy)]
        pub(crate) struct $name($register);

        // The trait's methods are unsafe as a whole, for the reasons that it gives.
        #[allow(unsafe_op_in_unsafe_fn)]
        impl $crate::vector::Vector for $name {
            const BYTES: usize = size_of::<$register>();

            #[inline(always)]
            unsafe fn zero() -> Self {
                Self($zero)
            }

            #[inline(always)]
            unsafe fn load(from: *const u8) -> Self {
                Self($load(from.cast()))
            }

            #[inline(always)]
            unsafe fn store(self, to: *mut u8) {
                $store(to.cast(), self.0)
            }

            #[inline(always)]
            unsafe fn add(self, other: Self) -> Self {
                Self($add(self.0, other.0))
            }

            #[inline(always)]
            unsafe fn mul(self, $factor: u8) -> Self {
                let $value = self.0;
                Self($mul)
            }
        }
    };
}
pub(crate) use vector;
