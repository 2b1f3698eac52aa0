//! Orthogonal arrays from finite fields, and from products of fields for orders that are not prime powers.

/// GF(p^e). An element is a polynomial over GF(p), written as the digits of a number in base p.
struct Field {
    prime: usize,
    order: usize,
    /// `powers[i]` is the generator to the power `i`, and `logs` is its inverse.
    powers: Vec<usize>,
    logs: Vec<usize>,
}

impl Field {
    fn new(prime: usize, order: usize) -> Self {
        let mut field = Self {
            prime,
            order,
            powers: Vec::new(),
            logs: vec![0; order],
        };
        // Try each value for x^e until the powers of x reach every non-zero element. Such a value always exists.
        for overflow in 1..order {
            let powers = field.powers_of_x(overflow);
            if powers.len() == order - 1 {
                for (log, &power) in powers.iter().enumerate() {
                    field.logs[power] = log;
                }
                field.powers = powers;
                break;
            }
        }
        field
    }

    /// 1, x, x², ... until they return to 1, if x^e is `overflow`. There are at most `order`.
    fn powers_of_x(&self, overflow: usize) -> Vec<usize> {
        let mut powers = Vec::new();
        let mut power = 1;
        while powers.len() < self.order {
            powers.push(power);
            // Times x, the digits move up one place, and the top one says how often x^e is added.
            let shifted = power * self.prime;
            power = shifted % self.order;
            for _ in 0..shifted / self.order {
                power = self.add(power, overflow);
            }
            if power == 1 {
                break;
            }
        }
        powers
    }

    /// Digit by digit, with no carry.
    fn add(&self, a: usize, b: usize) -> usize {
        std::iter::successors(Some(1), |place| Some(place * self.prime))
            .take_while(|&place| place < self.order)
            .map(|place| (a / place + b / place) % self.prime * place)
            .sum()
    }

    fn mul(&self, a: usize, b: usize) -> usize {
        if a == 0 || b == 0 {
            0
        } else {
            self.powers[(self.logs[a] + self.logs[b]) % (self.order - 1)]
        }
    }
}

/// An array of n² rows over 0..n in which any two columns show every pair exactly once.
///
/// Row (`slope`, `offset`) holds `slope * column + offset`. So rows of one slope show each value once in each such
/// column, and a row's values are all equal if its slope is 0, and all different otherwise. One more column, which
/// lacks those properties, holds the slope itself.
pub(crate) struct OrthogonalArray {
    fields: Vec<Field>,
}

impl OrthogonalArray {
    pub(crate) fn new(mut order: usize) -> Self {
        let mut fields = Vec::new();
        let mut prime = 2;
        while order > 1 {
            let mut power = 1;
            while order.is_multiple_of(prime) {
                order /= prime;
                power *= prime;
            }
            if power > 1 {
                fields.push(Field::new(prime, power));
            }
            prime += 1;
        }
        Self { fields }
    }

    /// How many columns are of the form `slope * column + offset`.
    pub(crate) fn linear_columns(&self) -> usize {
        self.fields
            .iter()
            .map(|field| field.order)
            .min()
            .unwrap_or(usize::MAX - 1)
    }

    pub(crate) fn columns(&self) -> usize {
        self.linear_columns() + 1
    }

    pub(crate) fn at(&self, slope: usize, offset: usize, column: usize) -> usize {
        if column == self.linear_columns() {
            return slope;
        }
        // A number has a digit in each field, and each digit is worked out by itself.
        let mut value = 0;
        let mut place = 1;
        for field in &self.fields {
            let digit = |number: usize| number / place % field.order;
            value += place * field.add(field.mul(digit(slope), column), digit(offset));
            place *= field.order;
        }
        value
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn any_two_columns_show_every_pair_once() {
        for (order, columns) in [
            (2, 3),
            (3, 4),
            (4, 5),
            (6, 3),
            (8, 9),
            (9, 10),
            (12, 4),
            (16, 17),
            (20, 5),
            (27, 28),
            (35, 6),
        ] {
            let array = OrthogonalArray::new(order);
            assert_eq!(array.columns(), columns);
            let column_pairs = (0..columns).flat_map(|a| (0..a).map(move |b| (a, b)));
            for (a, b) in column_pairs.step_by(1 + columns / 8) {
                let pair = |row: usize| [a, b].map(|column| array.at(row / order, row % order, column));
                let pairs: BTreeSet<_> = (0..order * order).map(pair).collect();
                assert_eq!(pairs.len(), order * order, "order {order}, columns {a} and {b}");
                assert!(pairs.iter().flatten().all(|&value| value < order));
            }
        }
    }
}
