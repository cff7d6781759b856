//! Converts the settings of Modbus devices.

use leafward_endpoint::{Encoding, ModbusSensor, ModbusSource, Register, Table};

use crate::field::{DecodeError, decode_all, decode_duration, encode_all, encode_duration};
use crate::v1alpha1 as wire;

fn narrow<T: TryFrom<u32>>(number: u32, field: &'static str) -> Result<T, DecodeError> {
    T::try_from(number).map_err(|_| DecodeError::invalid(field, "the number is too large"))
}

fn positive(
    duration: Option<prost_types::Duration>,
    field: &'static str,
) -> Result<std::time::Duration, DecodeError> {
    let duration = decode_duration(duration, field)?.filter(|duration| !duration.is_zero());
    duration.ok_or(DecodeError::Missing(field))
}

impl From<&ModbusSource> for wire::ModbusDevice {
    fn from(device: &ModbusSource) -> Self {
        wire::ModbusDevice {
            host: device.host.clone(),
            port: device.port.into(),
            timeout: Some(encode_duration(device.timeout)),
            sensors: encode_all(&device.sensors),
        }
    }
}

impl TryFrom<wire::ModbusDevice> for ModbusSource {
    type Error = DecodeError;

    fn try_from(device: wire::ModbusDevice) -> Result<Self, DecodeError> {
        Ok(ModbusSource {
            host: device.host,
            port: narrow(device.port, "ModbusDevice.port")?,
            timeout: positive(device.timeout, "ModbusDevice.timeout")?,
            sensors: decode_all(device.sensors)?,
        })
    }
}

impl From<&ModbusSensor> for wire::ModbusSensor {
    fn from(sensor: &ModbusSensor) -> Self {
        wire::ModbusSensor {
            sensor: (*sensor.sensor).into(),
            unit: sensor.unit.into(),
            table: sensor.register.table.name().into(),
            address: sensor.register.address.into(),
            encoding: sensor.encoding.name().into(),
            swaps_words: sensor.swaps_words,
            swaps_bytes: sensor.swaps_bytes,
            bit: sensor.bit.map(Into::into),
            every: Some(encode_duration(sensor.every)),
        }
    }
}

impl TryFrom<wire::ModbusSensor> for ModbusSensor {
    type Error = DecodeError;

    fn try_from(sensor: wire::ModbusSensor) -> Result<Self, DecodeError> {
        let unknown = |field| DecodeError::invalid(field, "this agent does not know the name");
        let bit = sensor.bit.map(|bit| narrow(bit, "ModbusSensor.bit"));
        Ok(ModbusSensor {
            sensor: sensor.sensor.into(),
            unit: narrow(sensor.unit, "ModbusSensor.unit")?,
            register: Register {
                table: Table::named(&sensor.table).ok_or_else(|| unknown("ModbusSensor.table"))?,
                address: narrow(sensor.address, "ModbusSensor.address")?,
            },
            encoding: Encoding::named(&sensor.encoding)
                .ok_or_else(|| unknown("ModbusSensor.encoding"))?,
            swaps_words: sensor.swaps_words,
            swaps_bytes: sensor.swaps_bytes,
            bit: bit.transpose()?,
            every: positive(sensor.every, "ModbusSensor.every")?,
        })
    }
}
