//! A kernel, and the checks that make calling it safe.

/// The arguments of a dot product. All buffers have one length, and the matrix is `outputs` by `inputs`.
pub(crate) struct Job<'a, 'b> {
    pub(crate) matrix: &'a [u8],
    pub(crate) inputs: &'a [&'a [u8]],
    pub(crate) outputs: &'a mut [&'b mut [u8]],
    pub(crate) accumulate: bool,
}

/// Dot products on one instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    pub(crate) name: &'static str,
    pub(crate) run: unsafe fn(Job<'_, '_>),
}

impl Kernel {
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
