//! The settings of a device that is polled over Modbus TCP.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// A Modbus TCP server, which may be a gateway to several units, and the sensors that are read
/// from it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ModbusSource {
    /// A name or an IP address, without brackets.
    pub host: String,
    pub port: u16,
    /// How long one request may take.
    pub timeout: Duration,
    pub sensors: Vec<ModbusSensor>,
}

impl ModbusSource {
    /// Starts the address of every Modbus device in a report.
    pub const URL_START: &str = "modbus://";

    /// Returns `modbus://HOST:PORT/UNIT`.
    pub fn url(&self, unit: u8) -> String {
        let (start, host, port) = (Self::URL_START, &self.host, self.port);
        if host.contains(':') {
            format!("{start}[{host}]:{port}/{unit}")
        } else {
            format!("{start}{host}:{port}/{unit}")
        }
    }
}

/// Where one sensor's value is in a device, and how often it is read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ModbusSensor {
    pub sensor: Arc<str>,
    pub unit: u8,
    pub register: Register,
    /// Coils and discrete inputs have `Uint16`, with the values 0 and 1.
    pub encoding: Encoding,
    /// Whether the least significant register comes first.
    pub swaps_words: bool,
    /// Whether the low byte of each register comes first.
    pub swaps_bytes: bool,
    /// The only bit of the value that is read, where 0 is the least significant.
    pub bit: Option<u8>,
    pub every: Duration,
}

/// A place in one of a unit's four tables. It is shown as in a manifest, such as `holding:0`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Register {
    pub table: Table,
    /// The address in a request, which counts from 0.
    pub address: u16,
}

impl fmt::Display for Register {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.table.name(), self.address)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    Coil,
    Discrete,
    Input,
    Holding,
}

impl Table {
    pub fn named(name: &str) -> Option<Table> {
        let all = [Table::Coil, Table::Discrete, Table::Input, Table::Holding];
        all.into_iter().find(|table| table.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Table::Coil => "coil",
            Table::Discrete => "discrete",
            Table::Input => "input",
            Table::Holding => "holding",
        }
    }

    pub fn holds_bits(self) -> bool {
        matches!(self, Table::Coil | Table::Discrete)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Int16,
    Uint16,
    Int32,
    Uint32,
    Int64,
    Uint64,
    Float32,
    Float64,
}

impl Encoding {
    pub fn named(name: &str) -> Option<Encoding> {
        use Encoding::*;

        let all = [
            Int16, Uint16, Int32, Uint32, Int64, Uint64, Float32, Float64,
        ];
        all.into_iter().find(|encoding| encoding.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Encoding::Int16 => "int16",
            Encoding::Uint16 => "uint16",
            Encoding::Int32 => "int32",
            Encoding::Uint32 => "uint32",
            Encoding::Int64 => "int64",
            Encoding::Uint64 => "uint64",
            Encoding::Float32 => "float32",
            Encoding::Float64 => "float64",
        }
    }

    pub fn register_count(self) -> u16 {
        match self {
            Encoding::Int16 | Encoding::Uint16 => 1,
            Encoding::Int32 | Encoding::Uint32 | Encoding::Float32 => 2,
            Encoding::Int64 | Encoding::Uint64 | Encoding::Float64 => 4,
        }
    }
}
