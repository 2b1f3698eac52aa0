//! Every kernel against a naive one. This file needs only the standard library, so that it can be built for other
//! processors without cargo.

use reweave_gf::Kernel;

fn naive_mul(a: u8, b: u8) -> u8 {
    let mut product = 0u16;
    for bit in 0..8 {
        if b >> bit & 1 == 1 {
            product ^= u16::from(a) << bit;
        }
    }
    for bit in (8..15).rev() {
        if product >> bit & 1 == 1 {
            product ^= 0x11d << (bit - 8);
        }
    }
    product as u8
}

fn noise(seed: usize, len: usize) -> Vec<u8> {
    (0..len as u64)
        .map(|at| ((at + seed as u64 * 7919).pow(2).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8)
        .collect()
}

#[test]
fn multiply_accumulate_is_right_for_every_factor_and_byte() {
    let input: Vec<u8> = (0..=255).chain(0..=90).collect();
    for kernel in Kernel::available() {
        for factor in 0..=255 {
            let mut output = noise(1, input.len());
            let expected: Vec<u8> = input
                .iter()
                .zip(&output)
                .map(|(&x, &y)| naive_mul(factor, x) ^ y)
                .collect();
            kernel.mul_add(factor, &input, &mut output);
            assert_eq!(output, expected, "{} with factor {factor}", kernel.name());
        }
    }
}

#[test]
fn dot_products_are_right_at_odd_lengths_and_offsets_and_touch_nothing_else() {
    let shapes = [(0, 1), (1, 1), (6, 1), (3, 2), (6, 3), (10, 4), (5, 5), (17, 11)];
    let lengths = [0, 1, 15, 16, 17, 63, 64, 65, 127, 129, 255, 256, 257, 1000, 4097, 8300];
    for kernel in Kernel::available() {
        let cases = shapes
            .iter()
            .flat_map(|&(columns, rows)| lengths.map(|len| (columns, rows, len)));
        for (case, (columns, rows, len)) in cases.enumerate() {
            let span = case % 67..case % 67 + len;
            // Every third matrix is of zeros and ones, which takes the path without multiplication.
            let matrix: Vec<u8> = noise(case, columns * rows)
                .iter()
                .map(|factor| factor >> [0, 0, 7][case % 3])
                .collect();
            let inputs: Vec<_> = (0..columns).map(|column| noise(case + column + 1, span.end)).collect();
            let mut outputs = vec![vec![0xa5; span.end + 70]; rows];
            let mut expected = outputs.clone();
            for (row, output) in expected.iter_mut().enumerate() {
                for at in span.clone() {
                    output[at] =
                        (0..columns).fold(0, |sum, c| sum ^ naive_mul(matrix[row * columns + c], inputs[c][at]));
                }
            }

            let input_spans: Vec<_> = inputs.iter().map(|input| &input[span.clone()]).collect();
            let mut output_spans: Vec<_> = outputs.iter_mut().map(|output| &mut output[span.clone()]).collect();
            kernel.dot(&matrix, &input_spans, &mut output_spans);
            assert!(
                outputs == expected,
                "{}: {columns} to {rows} over {span:?}",
                kernel.name()
            );
        }
    }
}

#[test]
fn the_best_kernel_is_the_first_and_scalar_is_the_last() {
    let names: Vec<_> = Kernel::available().iter().map(|kernel| kernel.name()).collect();
    println!("kernels: {}", names.join(" "));
    assert_eq!(Kernel::best().name(), names[0]);
    assert_eq!(names.last(), Some(&"scalar"));
}

#[test]
#[should_panic(expected = "differ in length")]
fn buffers_of_unequal_length_never_reach_a_kernel() {
    Kernel::best().mul_add(2, &[0; 63], &mut [0; 64]);
}
