//! A sensor's place in a Modbus device. Doc comments become the CRD's descriptions.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{DurationText, ScalarText};

/// The Modbus TCP device that the node polls for a sensor's readings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ModbusSpec {
    /// The device or its gateway, as `HOST` or `HOST:PORT`. The default port is 502.
    pub address: String,
    /// The unit identifier, from 0 to 255, which is also called the slave address. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<i64>,
    /// The first register, as `holding:N`, `input:N`, `coil:N` or `discrete:N`, where N counts from 0. A number such as 40001 or 300001 names the table by its first digit, and counts from 1.
    pub register: ScalarText,
    /// How the registers hold the value. The default is `uint16`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub encoding: Option<ModbusEncoding>,
    /// The order of the value's bytes, where A is the most significant. The default is `ABCD`, and `CDAB` has the low word first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub order: Option<ByteOrder>,
    /// The only bit of the value to read, where 0 is the least significant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bit: Option<i64>,
    /// How often the value is read. The default is `10s`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub every: Option<DurationText>,
    /// How long the device may take to answer. The longest that any sensor of this address states applies to all. The default is `3s`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeout: Option<DurationText>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ModbusEncoding {
    Int16,
    Uint16,
    Int32,
    Uint32,
    Int64,
    Uint64,
    Float32,
    Float64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum ByteOrder {
    Abcd,
    Cdab,
    Badc,
    Dcba,
}
