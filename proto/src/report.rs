//! Converts reports on a subtree. Any values make a valid report, so decoding cannot fail.

use leafward_endpoint::ModbusSource;
use leafward_protocol::{NodeReport, Notice, Report, RuleReport, RunningRule, Subject, Trouble};

use crate::field::encode_all;
use crate::moves::decode_percent;
use crate::v1alpha1 as wire;
use crate::v1alpha1::trouble::Part;

impl From<&Report> for wire::Report {
    fn from(report: &Report) -> Self {
        wire::Report {
            nodes: encode_all(&report.nodes),
            rules: report.rules.as_ref().map(|rules| wire::RuleReports {
                rules: encode_all(rules),
            }),
            is_settled: report.is_settled,
        }
    }
}

impl From<wire::Report> for Report {
    fn from(report: wire::Report) -> Self {
        let rules = report.rules.map(|mut reports| {
            reports.rules.sort_by(|a, b| a.name.cmp(&b.name));
            reports.rules.into_iter().map(Into::into).collect()
        });
        Report {
            nodes: report.nodes.into_iter().map(Into::into).collect(),
            rules,
            is_settled: report.is_settled,
        }
    }
}

impl From<&NodeReport> for wire::NodeReport {
    fn from(node: &NodeReport) -> Self {
        wire::NodeReport {
            name: (*node.name).into(),
            parent: node.parent.as_deref().map(Into::into),
            linked_to: node.linked_to.as_deref().map(Into::into),
            load_percent: node.load_percent.map(Into::into),
            is_reachable: node.is_reachable,
            revision: node.revision,
            sensor_count: node.sensor_count,
            rules: encode_all(&node.rules),
            notices: encode_all(&node.notices),
            troubles: encode_all(&node.troubles),
            lost_event_count: node.lost_event_count,
        }
    }
}

impl From<wire::NodeReport> for NodeReport {
    fn from(node: wire::NodeReport) -> Self {
        NodeReport {
            name: node.name.into(),
            parent: node.parent.map(Into::into),
            linked_to: node.linked_to.map(Into::into),
            load_percent: node.load_percent.map(decode_percent),
            is_reachable: node.is_reachable,
            revision: node.revision,
            sensor_count: node.sensor_count,
            rules: node.rules.into_iter().map(Into::into).collect(),
            troubles: node.troubles.into_iter().map(Into::into).collect(),
            notices: node.notices.into_iter().map(Into::into).collect(),
            lost_event_count: node.lost_event_count,
        }
    }
}

impl From<&RunningRule> for wire::RunningRule {
    fn from(rule: &RunningRule) -> Self {
        wire::RunningRule {
            name: (*rule.name).into(),
            version: rule.version,
            group_count: rule.group_count,
            fault: rule.fault.clone(),
        }
    }
}

impl From<wire::RunningRule> for RunningRule {
    fn from(rule: wire::RunningRule) -> Self {
        RunningRule {
            name: rule.name.into(),
            version: rule.version,
            group_count: rule.group_count,
            fault: rule.fault,
        }
    }
}

impl From<&RuleReport> for wire::RuleReport {
    fn from(rule: &RuleReport) -> Self {
        wire::RuleReport {
            name: (*rule.name).into(),
            version: rule.version,
            refusal: rule.refusal.clone(),
            warnings: rule.warnings.iter().map(ToString::to_string).collect(),
            group_count: rule.group_count,
        }
    }
}

impl From<wire::RuleReport> for RuleReport {
    fn from(rule: wire::RuleReport) -> Self {
        RuleReport {
            name: rule.name.into(),
            version: rule.version,
            refusal: rule.refusal,
            warnings: rule.warnings.into_iter().map(Into::into).collect(),
            group_count: rule.group_count,
        }
    }
}

impl From<&Notice> for wire::Notice {
    fn from(notice: &Notice) -> Self {
        wire::Notice {
            rule: (*notice.rule).into(),
            version: notice.version,
            is_fault: notice.is_fault,
            message: notice.message.clone(),
        }
    }
}

impl From<wire::Notice> for Notice {
    fn from(notice: wire::Notice) -> Self {
        Notice {
            rule: notice.rule.into(),
            version: notice.version,
            is_fault: notice.is_fault,
            message: notice.message,
        }
    }
}

impl From<&Trouble> for wire::Trouble {
    fn from(trouble: &Trouble) -> Self {
        let (sensor, rule, address) = match &trouble.subject {
            Subject::Broker { address } | Subject::Device { address } => {
                (None, None, address.clone())
            }
            Subject::Sensor { name } => (Some((**name).into()), None, String::new()),
            Subject::Sink { rule, address } => (None, Some((**rule).into()), address.clone()),
            Subject::Rule { name } | Subject::Expression { rule: name } => {
                (None, Some((**name).into()), String::new())
            }
            _ => (None, None, String::new()),
        };
        let part = match trouble.subject {
            Subject::Rule { .. } => Part::Rule,
            Subject::Expression { .. } => Part::Expression,
            Subject::Manifests => Part::Manifests,
            Subject::Link => Part::Link,
            Subject::Memory => Part::Memory,
            Subject::Failover => Part::Failover,
            _ => Part::Unspecified,
        };
        // An older agent drops `part` when it passes a report on, but it keeps the address.
        let address = match part {
            Part::Unspecified => address,
            part => part.as_str_name().into(),
        };
        wire::Trouble {
            part: part.into(),
            is_disk: trouble.subject == Subject::Disk,
            sensor,
            rule,
            address,
            is_ongoing: trouble.is_ongoing,
            count: trouble.count,
            waiting_count: trouble.waiting_count,
            last_cause: trouble.last_cause.clone(),
        }
    }
}

impl From<wire::Trouble> for Trouble {
    fn from(trouble: wire::Trouble) -> Self {
        let part = Part::from_str_name(&trouble.address).unwrap_or(trouble.part());
        let address = trouble.address;
        Trouble {
            subject: match (trouble.sensor, trouble.rule) {
                _ if part == Part::Manifests => Subject::Manifests,
                _ if part == Part::Link => Subject::Link,
                _ if part == Part::Memory => Subject::Memory,
                _ if part == Part::Failover => Subject::Failover,
                (_, Some(name)) if part == Part::Rule => Subject::Rule { name: name.into() },
                (_, Some(rule)) if part == Part::Expression => {
                    Subject::Expression { rule: rule.into() }
                }
                (Some(name), _) => Subject::Sensor { name: name.into() },
                (_, Some(rule)) => Subject::Sink {
                    rule: rule.into(),
                    address,
                },
                _ if trouble.is_disk => Subject::Disk,
                _ if address.starts_with(ModbusSource::URL_START) => Subject::Device { address },
                _ => Subject::Broker { address },
            },
            is_ongoing: trouble.is_ongoing,
            count: trouble.count,
            waiting_count: trouble.waiting_count,
            last_cause: trouble.last_cause,
        }
    }
}
