//! Decodes a sensor's value from its registers.

use leafward_endpoint::{Encoding, ModbusSensor};
use leafward_engine::RawValue;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decoded {
    Integer(i64),
    Number(f64),
}

impl Decoded {
    pub fn as_raw(self) -> RawValue<'static> {
        match self {
            Decoded::Integer(value) => RawValue::Integer(value),
            Decoded::Number(value) => RawValue::Number(value),
        }
    }
}

/// `registers` starts with the sensor's first register, and has all of its others.
pub fn decode(sensor: &ModbusSensor, registers: &[u16]) -> Decoded {
    let own = registers[..usize::from(sensor.encoding.register_count())].iter();
    let append = |bits: u64, word: &u16| {
        let word = if sensor.swaps_bytes {
            word.swap_bytes()
        } else {
            *word
        };
        (bits << 16) | u64::from(word)
    };
    let bits = if sensor.swaps_words {
        own.rfold(0, append)
    } else {
        own.fold(0, append)
    };
    if let Some(bit) = sensor.bit {
        return Decoded::Integer((bits.unbounded_shr(bit.into()) & 1) as i64);
    }
    match sensor.encoding {
        Encoding::Int16 => Decoded::Integer((bits as i16).into()),
        Encoding::Int32 => Decoded::Integer((bits as i32).into()),
        Encoding::Int64 => Decoded::Integer(bits as i64),
        Encoding::Uint16 | Encoding::Uint32 | Encoding::Uint64 => {
            i64::try_from(bits).map_or(Decoded::Number(bits as f64), Decoded::Integer)
        }
        Encoding::Float32 => {
            // The shortest decimal keeps the device's 21.3 from becoming 21.299999237.
            let single = f32::from_bits(bits as u32);
            Decoded::Number(single.to_string().parse().unwrap_or(single.into()))
        }
        Encoding::Float64 => Decoded::Number(f64::from_bits(bits)),
    }
}

#[cfg(test)]
mod tests {
    use leafward_endpoint::Table;

    use super::super::plan::tests::sensor;
    use super::*;

    #[test]
    fn each_order_gives_the_same_number() {
        for (swaps_words, swaps_bytes, registers) in [
            (false, false, [0x41aa, 0x6666]),
            (true, false, [0x6666, 0x41aa]),
            (false, true, [0xaa41, 0x6666]),
            (true, true, [0x6666, 0xaa41]),
        ] {
            let plain = sensor(Table::Input, 0, Encoding::Float32);
            let sensor = ModbusSensor {
                swaps_words,
                swaps_bytes,
                ..plain
            };
            assert_eq!(decode(&sensor, &registers), Decoded::Number(21.3));
        }
    }

    #[test]
    fn only_a_signed_encoding_is_negative() {
        for (encoding, expected) in [
            (Encoding::Int16, Decoded::Integer(-1)),
            (Encoding::Int32, Decoded::Integer(-1)),
            (Encoding::Int64, Decoded::Integer(-1)),
            (Encoding::Uint16, Decoded::Integer(65_535)),
            (Encoding::Uint32, Decoded::Integer(4_294_967_295)),
            (Encoding::Uint64, Decoded::Number(u64::MAX as f64)),
        ] {
            assert_eq!(
                decode(&sensor(Table::Input, 0, encoding), &[0xffff; 4]),
                expected
            );
        }
    }
}
