//! Sums doubles exactly, so that retracting a term restores the previous sum.
//!
//! A running total would drift, and two nodes that saw the same readings in different orders would
//! disagree. The method is Shewchuk's: the total is kept as doubles whose bits do not overlap.

use smallvec::SmallVec;

/// Terms above this are summed at a smaller scale, so that no partial sum overflows.
const HUGE: f64 = 1e280;
const SCALE: f64 = (1u128 << 120) as f64;

#[derive(Clone, Default)]
pub(super) struct ExactSum {
    ordinary: Expansion,
    huge: Expansion,
    /// How many terms are +∞, -∞ and NaN.
    special_counts: [i64; 3],
}

/// An exact sum of non-zero, non-overlapping doubles, in order of rising magnitude.
#[derive(Clone, Default)]
struct Expansion(SmallVec<[f64; 4]>);

impl ExactSum {
    pub fn add(&mut self, term: f64, copies: i64) {
        match term {
            f64::INFINITY => self.special_counts[0] += copies,
            f64::NEG_INFINITY => self.special_counts[1] += copies,
            _ if term.is_nan() => self.special_counts[2] += copies,
            _ if term.abs() > HUGE => self.huge.add_copies(term / SCALE, copies),
            _ => self.ordinary.add_copies(term, copies),
        }
    }

    /// Adds the exact product, which must neither overflow nor underflow.
    pub fn add_product(&mut self, a: f64, b: f64, copies: i64) {
        let rounded = a * b;
        self.add(rounded, copies);
        self.add(a.mul_add(b, -rounded), copies);
    }

    /// Returns doubles that add up to the sum, if no term was huge or not finite.
    pub fn parts(&self) -> impl Iterator<Item = f64> {
        self.ordinary.0.iter().copied()
    }

    /// Corrects the quotient by its exact remainder, so that the mean of equal values is that value.
    pub fn divided_by(&self, divisor: f64) -> f64 {
        let quotient = self.total() / divisor;
        let mut remainder = self.clone();
        remainder.add_product(quotient, divisor, -1);
        quotient + remainder.total() / divisor
    }

    pub fn total(&self) -> f64 {
        match self.special_counts.map(|count| count > 0) {
            [false, false, false] => self.ordinary.rounded() + self.huge.rounded() * SCALE,
            [true, false, false] => f64::INFINITY,
            [false, true, false] => f64::NEG_INFINITY,
            _ => f64::NAN,
        }
    }
}

/// Returns the rounded sum and its rounding error.
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let b_share = sum - a;
    (sum, (a - (sum - b_share)) + (b - b_share))
}

impl Expansion {
    /// Adds `term` times `copies` by repeated doubling, which is exact.
    fn add_copies(&mut self, term: f64, copies: i64) {
        let mut multiple = if copies < 0 { -term } else { term };
        let mut left = copies.unsigned_abs();
        while left != 0 {
            if left & 1 == 1 {
                self.add(multiple);
            }
            multiple *= 2.0;
            left >>= 1;
        }
    }

    fn add(&mut self, term: f64) {
        let mut carry = term;
        self.0.retain(|part| {
            (carry, *part) = two_sum(carry, *part);
            *part != 0.0
        });
        if carry != 0.0 {
            self.0.push(carry);
        }
    }

    /// Returns the double that is nearest to the sum.
    fn rounded(&self) -> f64 {
        let mut parts = self.0.iter().rev().copied();
        let mut total = 0.0;
        while let Some(part) = parts.next() {
            let lost;
            (total, lost) = two_sum(total, part);
            if lost != 0.0 {
                // If `lost` is exactly half a unit in the last place, the smaller parts break the
                // tie.
                let leans_further = parts
                    .next()
                    .is_some_and(|rest| (rest < 0.0) == (lost < 0.0));
                let neighbour = total + 2.0 * lost;
                return if leans_further && neighbour - total == 2.0 * lost {
                    neighbour
                } else {
                    total
                };
            }
        }
        total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(terms: &[(f64, i64)], expected: f64) {
        let mut sum = ExactSum::default();
        terms
            .iter()
            .for_each(|(term, copies)| sum.add(*term, *copies));
        assert_eq!(sum.total(), expected);
    }

    #[test]
    fn a_term_taken_out_leaves_no_trace() {
        check(&[(0.1, 1), (1e30, 1), (1e30, -1)], 0.1);
        check(&[(f64::MAX, 3), (0.1, 1), (f64::MAX, -3)], 0.1);
        check(&[(f64::NAN, 1), (2.0, 1), (f64::NAN, -1)], 2.0);
        check(&[(0.1, 10)], 1.0);
    }

    #[test]
    fn the_total_is_the_nearest_double() {
        let half_step = f64::EPSILON / 2.0;
        check(&[(1.0, 1), (half_step, 1)], 1.0);
        check(&[(1.0, 1), (half_step, 1), (1e-60, 1)], 1.0 + f64::EPSILON);
    }
}
