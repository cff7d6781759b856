//! Validates the sensors that are polled over Modbus TCP, and groups them by device.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::Duration;

use leafward_api::limits::{MODBUS_DEVICES_MAX, POLL_MIN_MILLIS};
use leafward_api::{
    ByteOrder, FieldPath, ModbusEncoding, ModbusSpec, NodeSpec, SensorSpec, quoted,
};
use leafward_endpoint::{Encoding, ModbusSensor, ModbusSource, Register, Table};

use super::{Errors, node_path, sensor_path};

const DEFAULT_PORT: u16 = 502;
const DEFAULT_EVERY: Duration = Duration::from_secs(10);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(3);
const HOST_MAX_BYTES: usize = 253;

/// Returns each node's devices, in the order of `nodes`.
pub(super) fn devices(nodes: &[NodeSpec], errors: &mut Errors) -> Vec<Vec<ModbusSource>> {
    let convert = |(node_index, node): (usize, &NodeSpec)| {
        let mut devices = BTreeMap::<_, (Option<Duration>, Vec<_>)>::new();
        for (index, owner) in node.sensors.iter().enumerate() {
            let Some(spec) = &owner.modbus else { continue };
            let path = sensor_path(node_index, index).field("modbus");
            let address = parse_address(&spec.address);
            if address.is_none() {
                let message = "this is not the address of a device";
                let advice = "write HOST or HOST:PORT, such as `192.168.1.20:502`";
                errors.advise(path.field("address"), message, advice);
            }
            let timeout = errors.duration(&spec.timeout, path.field("timeout"));
            check_length(timeout, path.field("timeout"), errors);
            if let (Some(sensor), Some(address)) = (sensor(owner, spec, &path, errors), address) {
                let (longest, sensors) = devices.entry(address).or_default();
                *longest = timeout.max(*longest);
                sensors.push(sensor);
            }
        }
        let path = node_path(node_index).field("sensors");
        errors.within(&path, devices.len(), MODBUS_DEVICES_MAX, "Modbus addresses");
        let devices = devices.into_iter();
        Vec::from_iter(
            devices.map(|((host, port), (timeout, sensors))| ModbusSource {
                host,
                port,
                timeout: timeout.unwrap_or(DEFAULT_TIMEOUT),
                sensors,
            }),
        )
    };
    nodes.iter().enumerate().map(convert).collect()
}

fn check_length(duration: Option<Duration>, path: FieldPath, errors: &mut Errors) {
    if duration.is_some_and(|length| length < Duration::from_millis(POLL_MIN_MILLIS)) {
        errors.add(
            path,
            format!("this is below the limit of {POLL_MIN_MILLIS}ms"),
        );
    }
}

fn sensor(
    owner: &SensorSpec,
    spec: &ModbusSpec,
    path: &FieldPath,
    errors: &mut Errors,
) -> Option<ModbusSensor> {
    if owner.mqtt.is_some() {
        errors.advise(
            path.clone(),
            "`modbus` cannot go with `mqtt`",
            "keep one of them",
        );
    }
    let every = errors.duration(&spec.every, path.field("every"));
    check_length(every, path.field("every"), errors);
    let every = every.unwrap_or(DEFAULT_EVERY);
    // An invalid `maxAge` is reported with the sensor's other fields.
    let max_age = owner
        .max_age
        .as_ref()
        .and_then(|text| text.parse(path.clone()).ok());
    if max_age.is_some_and(|age| age <= every) {
        let message =
            format!("with a poll every {every:?}, each reading would expire before the next");
        let advice = "make the sensor's `maxAge` a few times `modbus.every`";
        errors.advise(path.clone(), message, advice);
    }
    let encoding = match spec.encoding {
        Some(ModbusEncoding::Int16) => Encoding::Int16,
        Some(ModbusEncoding::Uint16) | None => Encoding::Uint16,
        Some(ModbusEncoding::Int32) => Encoding::Int32,
        Some(ModbusEncoding::Uint32) => Encoding::Uint32,
        Some(ModbusEncoding::Int64) => Encoding::Int64,
        Some(ModbusEncoding::Uint64) => Encoding::Uint64,
        Some(ModbusEncoding::Float32) => Encoding::Float32,
        Some(ModbusEncoding::Float64) => Encoding::Float64,
    };
    let count = encoding.register_count();
    let unit = errors.count(spec.unit, 0..=255, path.field("unit"));
    let bit = errors.count(spec.bit, 0..=i64::from(count) * 16 - 1, path.field("bit"));
    if bit.is_some() && matches!(encoding, Encoding::Float32 | Encoding::Float64) {
        errors.add(path.field("bit"), "`bit` needs an integer encoding");
    }
    let Some(register) = parse_register(&spec.register.0) else {
        let message = format!(
            "{} does not name a table and an address",
            quoted(&spec.register.0)
        );
        let advice = "write `holding:N`, `input:N`, `coil:N` or `discrete:N`, with N from 0 to \
                      65535, or a number such as 40001, which is `holding:0`";
        errors.advise(path.field("register"), message, advice);
        return None;
    };
    let has_layout = spec.encoding.is_some() || spec.order.is_some() || spec.bit.is_some();
    if register.table.holds_bits() && has_layout {
        let message = format!("{register} is a single bit");
        errors.advise(
            path.field("register"),
            message,
            "leave out `encoding`, `order` and `bit`",
        );
    } else if register.address.checked_add(count - 1).is_none() {
        errors.add(
            path.field("register"),
            "the value would end after the last register",
        );
    }
    Some(ModbusSensor {
        sensor: owner.name.as_str().into(),
        unit: unit.unwrap_or(1) as u8,
        register,
        encoding,
        swaps_words: matches!(spec.order, Some(ByteOrder::Cdab | ByteOrder::Dcba)),
        swaps_bytes: matches!(spec.order, Some(ByteOrder::Badc | ByteOrder::Dcba)),
        bit: bit.map(|bit| bit as u8),
        every,
    })
}

fn parse_address(text: &str) -> Option<(String, u16)> {
    let starts = [ModbusSource::URL_START, "tcp://"];
    let text = (starts.iter().find_map(|start| text.strip_prefix(start))).unwrap_or(text);
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, port.parse().ok()?),
        _ => (text, DEFAULT_PORT),
    };
    let is_name = (1..=HOST_MAX_BYTES).contains(&host.len())
        && (host.bytes()).all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    let host = if is_name {
        host.to_ascii_lowercase()
    } else {
        let inside = host.strip_prefix('[')?.strip_suffix(']')?;
        inside.parse::<Ipv6Addr>().ok()?.to_string()
    };
    (port != 0).then_some((host, port))
}

/// A number below 10001 is refused. Manuals use such numbers for all four tables.
fn parse_register(text: &str) -> Option<Register> {
    let text = text.trim().to_ascii_lowercase();
    if let Some((table, number)) = text.split_once(':') {
        let address = match number.trim().strip_prefix("0x") {
            Some(digits) => u16::from_str_radix(digits, 16).ok()?,
            None => number.trim().parse().ok()?,
        };
        let table = Table::named(table.trim())?;
        return Some(Register { table, address });
    }
    let (first, rest) = text.split_at_checked(1)?;
    let table = match first {
        "1" => Table::Discrete,
        "3" => Table::Input,
        "4" => Table::Holding,
        _ => return None,
    };
    let position: u32 = Some(rest)
        .filter(|rest| matches!(rest.len(), 4 | 5))?
        .parse()
        .ok()?;
    let address = position.checked_sub(1)?.try_into().ok()?;
    Some(Register { table, address })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::tests::{check_error, sensor_with};
    use super::*;

    #[test]
    fn a_register_is_read_in_both_notations() {
        for (text, expected) in [
            ("40001", Some("holding:0")),
            ("465536", Some("holding:65535")),
            ("30013", Some("input:12")),
            ("100002", Some("discrete:1")),
            ("Input: 0x1F", Some("input:31")),
            ("coil:7", Some("coil:7")),
            ("40000", None),
            ("465537", None),
            ("4001", None),
            ("20001", None),
            ("holding:65536", None),
            ("é", None),
        ] {
            let found = parse_register(text).map(|register| register.to_string());
            assert_eq!(found.as_deref(), expected, "{text}");
        }
    }

    #[test]
    fn an_address_has_a_host_and_perhaps_a_port() {
        assert_eq!(parse_address("PLC-1"), Some(("plc-1".into(), 502)));
        assert_eq!(
            parse_address("tcp://10.0.0.2:5020"),
            Some(("10.0.0.2".into(), 5020))
        );
        assert_eq!(parse_address("[::1]"), Some(("::1".into(), 502)));
        for text in [
            "",
            "plc:0",
            "plc:x",
            "::1",
            "http://plc",
            "plc/1",
            "/dev/ttyUSB0",
        ] {
            assert_eq!(parse_address(text), None, "{text}");
        }
    }

    #[test]
    fn a_setting_that_cannot_work_is_an_error() {
        for (mut modbus, field, cause) in [
            (
                json!({"register": 100}),
                "register",
                "does not name a table",
            ),
            (
                json!({"register": "coil:1", "bit": 1}),
                "register",
                "is a single bit",
            ),
            (
                json!({"register": 465536, "encoding": "int32"}),
                "register",
                "the last register",
            ),
            (
                json!({"register": 40001, "bit": 16}),
                "bit",
                "between 0 and 15",
            ),
            (
                json!({"register": 40001, "unit": 256}),
                "unit",
                "between 0 and 255",
            ),
            (
                json!({"register": 40001, "every": "0s"}),
                "every",
                "below the limit",
            ),
            (
                json!({"register": 40001, "every": "1m"}),
                "modbus",
                "expire before the next",
            ),
        ] {
            modbus["address"] = "plc".into();
            check_error(
                sensor_with(json!({"maxAge": "1m", "modbus": modbus})),
                field,
                cause,
            );
        }
    }
}
