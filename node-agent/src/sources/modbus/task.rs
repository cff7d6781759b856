//! The tasks that poll the devices, and turn each poll into a step.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;

use leafward_client::names;
use leafward_endpoint::{ModbusSource, Register, Table};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_modbus::client::{Client, Context, tcp};
use tokio_modbus::slave::SlaveContext;
use tokio_modbus::{ExceptionCode, Request, Response, Slave};

use super::plan::{Block, Poll, polls};
use super::value::{Decoded, decode};
use crate::driver::{NodeDriver, State};
use crate::telemetry::Origin;

/// A unit that does not answer rests for this many timeouts, if other units share its connection.
const RESTING_TIMEOUTS: u32 = 4;
const NOT_MODBUS: &str = "the answer is not the Modbus TCP response to the request";

/// Keeps one task running for each device of the configuration. Returns when the agent stops.
pub async fn run(driver: Arc<NodeDriver>) {
    let mut wanted = driver.lock().sources.modbus.devices.subscribe();
    let mut tasks = JoinSet::new();
    let mut running: Vec<(Arc<ModbusSource>, AbortHandle)> = Vec::new();
    loop {
        let devices = wanted.borrow_and_update().clone();
        if driver.lock().is_stopping() {
            return;
        }
        let is_removed =
            |(old, _): &mut (Arc<_>, _)| !devices.iter().any(|new| Arc::ptr_eq(old, new));
        running
            .extract_if(.., is_removed)
            .for_each(|(_, task)| task.abort());
        while tasks.try_join_next().is_some() {}
        for device in devices {
            if !running.iter().any(|(old, _)| Arc::ptr_eq(old, &device)) {
                let task = tasks.spawn(keep_polling(driver.clone(), device.clone()));
                running.push((device, task));
            }
        }
        drop(wanted.changed().await);
    }
}

async fn keep_polling(driver: Arc<NodeDriver>, device: Arc<ModbusSource>) {
    let mut polls = polls(&device.sensors);
    let has_several_units = polls.iter().any(|poll| poll.unit != polls[0].unit);
    let mut dues = vec![Instant::now(); polls.len()];
    // The cause of each poll's latest failure, by its unit and its index, until it succeeds.
    let mut failures = BTreeMap::new();
    let mut connection = Connection {
        device: &device,
        context: None,
    };
    while let Some(index) = (0..dues.len()).min_by_key(|&index| dues[index]) {
        sleep_until(dues[index]).await;
        driver
            .wait_for(|state| (!state.awaits_disk()).then_some(()))
            .await;
        let outcome = connection.poll(&mut polls[index]).await;
        let (unit, every, now) = (polls[index].unit, polls[index].every, Instant::now());
        // Polls that were missed are not made up for.
        let next = dues[index] + every;
        dues[index] = if next > now { next } else { now + every };
        if outcome.has_timed_out && has_several_units {
            let own = dues
                .iter_mut()
                .zip(&polls)
                .filter(|(_, poll)| poll.unit == unit);
            own.for_each(|(due, _)| *due = (*due).max(now + device.timeout * RESTING_TIMEOUTS));
        }
        match outcome.failure {
            Some(cause) => failures.insert((unit, index), cause),
            None => failures.remove(&(unit, index)),
        };
        // A poll that succeeds does not end the trouble of another poll of its unit.
        let is_told = failures.contains_key(&(unit, index))
            || failures
                .range((unit, 0)..=(unit, usize::MAX))
                .next()
                .is_none();
        let health = is_told.then(|| (device.url(unit), failures.get(&(unit, index)).cloned()));
        let state = &mut *driver.lock();
        if state.is_stopping() || !state.sources.modbus.is_wanted(&device) {
            return;
        }
        let has_changed =
            health.is_some_and(|(url, cause)| state.sources.modbus.record_poll(url, cause));
        if take_values(state, &outcome.values) || has_changed {
            driver.troubles_changed().notify_one();
        }
    }
}

/// Makes one step of the values. Returns whether a sensor's trouble has changed.
fn take_values(state: &mut State, values: &[(Arc<str>, Decoded)]) -> bool {
    let (mut refused_count, mut has_changed_troubles) = (0, false);
    state
        .update()
        .take_from_sources(Origin::now(None), |sources, node, now| {
            let effect = sources.modbus.take_values(values, node, now);
            (refused_count, has_changed_troubles) =
                (effect.refused_count, effect.has_changed_troubles);
            effect.taken
        });
    state.telemetry.metrics.refused_reading_count += refused_count;
    has_changed_troubles
}

#[derive(Default)]
struct Outcome {
    values: Vec<(Arc<str>, Decoded)>,
    /// Why the first of the sensors without a value has none.
    failure: Option<String>,
    has_timed_out: bool,
}

enum Failure {
    /// The connection could not be opened, or is no longer usable.
    Connection(String),
    Timeout,
    Exception(ExceptionCode),
}

/// A connection that is opened whenever a request needs it.
struct Connection<'a> {
    device: &'a ModbusSource,
    context: Option<Context>,
}

impl Connection<'_> {
    /// Reads a poll's blocks. A block that the device refuses is split for good, so that a wrong
    /// address costs only its own sensor, and a device with a lower limit is served too.
    async fn poll(&mut self, poll: &mut Poll<'_>) -> Outcome {
        let (mut outcome, mut index) = (Outcome::default(), 0);
        while let Some(block) = poll.blocks.get(index) {
            match self.read(poll.unit, block.first, block.count).await {
                Ok(registers) => outcome.values.extend(block.sensors.iter().map(|sensor| {
                    let value = decode(sensor, &registers[block.offset_of(sensor)..]);
                    (sensor.sensor.clone(), value)
                })),
                Err(Failure::Exception(code)) => {
                    let is_about_range = matches!(
                        code,
                        ExceptionCode::IllegalDataAddress | ExceptionCode::IllegalDataValue
                    );
                    if is_about_range && let Some(parts) = block.split() {
                        poll.blocks.splice(index..=index, parts);
                        continue;
                    }
                    outcome.failure.get_or_insert_with(|| {
                        format!(
                            "it answers {} with exception {} ({code})",
                            described(block),
                            u8::from(code)
                        )
                    });
                    // A gateway would wait for the missing unit again at each further request.
                    if code == ExceptionCode::GatewayTargetDevice {
                        outcome.has_timed_out = true;
                        break;
                    }
                }
                Err(Failure::Timeout) => {
                    let (read, limit) = (described(block), self.device.timeout);
                    outcome.failure = Some(format!("it does not answer {read} within {limit:?}"));
                    outcome.has_timed_out = true;
                    break;
                }
                Err(Failure::Connection(cause)) => {
                    outcome.failure = Some(cause);
                    break;
                }
            }
            index += 1;
        }
        outcome
    }

    /// Returns at least `count` registers, or bits as 0 and 1.
    async fn read(&mut self, unit: u8, first: Register, count: u16) -> Result<Vec<u16>, Failure> {
        let was_open = self.context.is_some();
        match self.read_once(unit, first, count).await {
            // Many devices close a connection that has been idle.
            Err(Failure::Connection(_)) if was_open => self.read_once(unit, first, count).await,
            outcome => outcome,
        }
    }

    /// Keeps the connection only after a proper answer. A late one would be taken for the next.
    async fn read_once(
        &mut self,
        unit: u8,
        first: Register,
        count: u16,
    ) -> Result<Vec<u16>, Failure> {
        let mut context = match self.context.take() {
            Some(context) => context,
            None => open(self.device).await.map_err(Failure::Connection)?,
        };
        context.set_slave(Slave(unit));
        let request = match first.table {
            Table::Coil => Request::ReadCoils(first.address, count),
            Table::Discrete => Request::ReadDiscreteInputs(first.address, count),
            Table::Input => Request::ReadInputRegisters(first.address, count),
            Table::Holding => Request::ReadHoldingRegisters(first.address, count),
        };
        let answer = timeout(self.device.timeout, context.call(request)).await;
        let count = usize::from(count);
        // The library's messages are not used, because they may quote a confined value.
        let outcome =
            match answer.map_err(|_| Failure::Timeout)? {
                Ok(Ok(Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits)))
                    if bits.len() >= count =>
                {
                    Ok(bits.into_iter().map(u16::from).collect())
                }
                Ok(Ok(
                    Response::ReadInputRegisters(words) | Response::ReadHoldingRegisters(words),
                )) if words.len() == count => Ok(words),
                Ok(Err(code)) => Err(Failure::Exception(code)),
                Err(tokio_modbus::Error::Transport(error))
                    if !matches!(
                        error.kind(),
                        ErrorKind::InvalidData | ErrorKind::UnexpectedEof
                    ) =>
                {
                    return Err(Failure::Connection("it closed the connection".into()));
                }
                _ => return Err(Failure::Connection(NOT_MODBUS.into())),
            };
        self.context = Some(context);
        outcome
    }
}

async fn open(device: &ModbusSource) -> Result<Context, String> {
    let socket = timeout(device.timeout, names::connect(&device.host, device.port)).await;
    let socket = socket.map_err(|_| format!("cannot connect within {:?}", device.timeout))?;
    let socket = socket.map_err(|error| format!("cannot connect: {error}"))?;
    drop(socket.set_nodelay(true));
    Ok(tcp::attach(socket))
}

fn described(block: &Block<'_>) -> String {
    let (first, name) = (block.first, &block.sensors[0].sensor);
    match block.sensors.len() - 1 {
        0 => format!("the read of {first} for sensor {name}"),
        others => format!("the read from {first} for sensor {name} and {others} more"),
    }
}
