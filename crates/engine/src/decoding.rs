//! Defines which of a device's values belong to a sensor, and how they become its readings.

use crate::Value;

/// The settings that apply between a device and its sensor. Most sensors have none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Decoding {
    /// The fields that a message or a row must have, each with the text of its value. Only the
    /// readers of messages and rows test them.
    pub conditions: Vec<(String, String)>,
    /// The texts of some raw values, each with the reading that it stands for.
    pub map: Vec<(String, Value)>,
    /// Applies to the numbers that `map` does not list.
    pub scaling: Option<Scaling>,
}

impl Decoding {
    /// Whether a reading may differ from its raw value by more than its type.
    pub fn changes_values(&self) -> bool {
        !self.map.is_empty() || self.scaling.is_some()
    }
}

/// The function `raw * scale + offset`. It holds the numbers' bits, so that it can be hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Scaling {
    scale_bits: u64,
    offset_bits: u64,
}

impl Scaling {
    pub fn new(scale: f64, offset: f64) -> Self {
        Scaling {
            scale_bits: scale.to_bits(),
            offset_bits: offset.to_bits(),
        }
    }

    pub fn scale(self) -> f64 {
        f64::from_bits(self.scale_bits)
    }

    pub fn offset(self) -> f64 {
        f64::from_bits(self.offset_bits)
    }

    /// Rounds to 15 digits of the larger term. Otherwise 3 * 0.1 would be over a limit of 0.3.
    pub(crate) fn apply(self, raw: f64) -> f64 {
        let (product, offset) = (raw * self.scale(), self.offset());
        let decimals = 14.0 - product.abs().max(offset.abs()).log10().floor();
        // Only these powers of ten are exact.
        if !(0.0..=22.0).contains(&decimals) {
            return product + offset;
        }
        let power = 10_u128.pow(decimals as u32) as f64;
        ((product + offset) * power).round() / power
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scaled_value_is_the_decimal_that_a_person_would_compute() {
        for raw in -32_768..65_536_i64 {
            for (scale, offset, thousandths) in [
                (0.1, 0.0, raw * 100),
                (0.001, -40.0, raw - 40_000),
                (0.1, -273.15, raw * 100 - 273_150),
                (-1.8, 32.0, 32_000 - raw * 1800),
            ] {
                let found = Scaling::new(scale, offset).apply(raw as f64);
                assert_eq!(found, thousandths as f64 / 1000.0, "{raw} {scale} {offset}");
            }
        }
    }
}
