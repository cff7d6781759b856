//! Groups a device's sensors into polls, and the neighbours of one poll into requests.

use std::collections::BTreeMap;
use std::time::Duration;

use leafward_endpoint::{ModbusSensor, Register};

/// The protocol's limits for one request.
const REGISTERS_MAX: usize = 125;
const BITS_MAX: usize = 2000;

/// The sensors of one unit that have the same interval. Their values form one step.
pub struct Poll<'a> {
    pub unit: u8,
    pub every: Duration,
    pub blocks: Vec<Block<'a>>,
}

/// The addresses that one request reads. There are no gaps between its sensors, because many
/// devices refuse a request that includes an address that they do not have.
pub struct Block<'a> {
    pub first: Register,
    pub count: u16,
    /// Sorted by address, and never empty.
    pub sensors: Vec<&'a ModbusSensor>,
}

pub fn polls(sensors: &[ModbusSensor]) -> Vec<Poll<'_>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for sensor in sensors {
        groups
            .entry((sensor.unit, sensor.every))
            .or_default()
            .push(sensor);
    }
    let polls = groups.into_iter().map(|((unit, every), mut sensors)| {
        sensors.sort_by_key(|sensor| sensor.register);
        Poll {
            unit,
            every,
            blocks: blocks(&sensors),
        }
    });
    polls.collect()
}

fn blocks<'a>(sorted: &[&'a ModbusSensor]) -> Vec<Block<'a>> {
    let mut blocks: Vec<Block<'a>> = Vec::new();
    for &sensor in sorted {
        if !blocks.last_mut().is_some_and(|last| last.try_add(sensor)) {
            blocks.push(Block {
                first: sensor.register,
                count: sensor.encoding.register_count(),
                sensors: vec![sensor],
            });
        }
    }
    blocks
}

impl<'a> Block<'a> {
    fn try_add(&mut self, sensor: &'a ModbusSensor) -> bool {
        if sensor.register.table != self.first.table {
            return false;
        }
        let start = self.offset_of(sensor);
        let end = start + usize::from(sensor.encoding.register_count());
        let limit = if self.first.table.holds_bits() {
            BITS_MAX
        } else {
            REGISTERS_MAX
        };
        let fits = start <= usize::from(self.count) && end <= limit;
        if fits {
            self.count = self.count.max(end as u16);
            self.sensors.push(sensor);
        }
        fits
    }

    /// Returns the position of a sensor's first register in the answer.
    pub fn offset_of(&self, sensor: &ModbusSensor) -> usize {
        usize::from(sensor.register.address - self.first.address)
    }

    /// Returns smaller blocks for the same sensors, unless all of them read the same registers.
    pub fn split(&self) -> Option<Vec<Block<'a>>> {
        let is_whole = |sensor: &&ModbusSensor| sensor.encoding.register_count() == self.count;
        if self.sensors.iter().all(is_whole) {
            return None;
        }
        let (left, right) = self.sensors.split_at(self.sensors.len() / 2);
        Some(blocks(left).into_iter().chain(blocks(right)).collect())
    }
}

#[cfg(test)]
pub(super) mod tests {
    use leafward_endpoint::{Encoding, Table};

    use super::*;

    pub fn sensor(table: Table, address: u16, encoding: Encoding) -> ModbusSensor {
        ModbusSensor {
            sensor: "s".into(),
            unit: 1,
            register: Register { table, address },
            encoding,
            swaps_words: false,
            swaps_bytes: false,
            bit: None,
            every: Duration::from_secs(1),
        }
    }

    fn described(blocks: &[Block<'_>]) -> String {
        let texts = blocks
            .iter()
            .map(|block| format!("{}+{}", block.first, block.count));
        Vec::from_iter(texts).join(" ")
    }

    #[test]
    fn only_neighbours_in_one_table_share_a_request() {
        let sensors = [
            sensor(Table::Holding, 2, Encoding::Int16),
            sensor(Table::Holding, 0, Encoding::Float32),
            sensor(Table::Holding, 1, Encoding::Int16),
            sensor(Table::Holding, 4, Encoding::Int16),
            sensor(Table::Input, 65_532, Encoding::Int64),
            ModbusSensor {
                unit: 2,
                ..sensor(Table::Holding, 3, Encoding::Int16)
            },
        ];
        let polls = polls(&sensors);
        let found = Vec::from_iter(polls.iter().map(|poll| described(&poll.blocks)));
        assert_eq!(
            found,
            ["input:65532+4 holding:0+3 holding:4+1", "holding:3+1"]
        );
        let halves = polls[0].blocks[1].split().unwrap();
        assert_eq!(described(&halves), "holding:0+2 holding:1+2");
        assert!(halves[0].split().is_none());
    }

    #[test]
    fn a_request_keeps_to_the_protocols_limit_and_cuts_no_value() {
        let floats = (0..70).map(|index| sensor(Table::Input, index * 2, Encoding::Float32));
        let coils = (0..2001).map(|index| sensor(Table::Coil, index, Encoding::Uint16));
        let sensors = Vec::from_iter(floats.chain(coils));
        let expected = "coil:0+2000 coil:2000+1 input:0+124 input:124+16";
        assert_eq!(described(&polls(&sensors)[0].blocks), expected);
    }
}
