//! The JSON form of a trouble.

use leafward_protocol::{Subject, Trouble};
use serde_json::{Value, json};

/// Returns a trouble as `/v1/status` and `leafward status` show it.
pub fn describe_trouble(trouble: &Trouble) -> Value {
    let mut described = match &trouble.subject {
        Subject::Broker { address } => json!({"broker": address}),
        Subject::Device { address } => json!({"device": address, "failures": trouble.count}),
        Subject::Sensor { name } => json!({"sensor": &**name, "refused": trouble.count}),
        Subject::Sink { rule, address } => {
            json!({"rule": &**rule, "sink": address, "waiting": trouble.waiting_count, "dropped": trouble.count})
        }
        Subject::Disk => json!({"disk": true, "failures": trouble.count}),
        Subject::Rule { name } => json!({"rule": &**name, "stops": trouble.count}),
        Subject::Expression { rule } => json!({"rule": &**rule, "errors": trouble.count}),
        Subject::Manifests => json!({"manifests": true, "count": trouble.count}),
        Subject::Link => json!({"link": true, "count": trouble.count}),
        Subject::Memory => json!({"memory": true, "count": trouble.count}),
        Subject::Failover => json!({"failover": true, "superseded": trouble.count}),
    };
    described["ongoing"] = trouble.is_ongoing.into();
    described["cause"] = trouble.last_cause.as_str().into();
    described
}
