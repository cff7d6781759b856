//! Holds the values of metrics, which are copied under each driver's lock and encoded after it is
//! released.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::registry::Registry;

use super::metrics::Histogram;

/// A metric's name, without `leafward_` and without a counter's `_total`, and its help text.
pub type Family = (&'static str, &'static str);
pub type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
pub enum Sample {
    Counter(u64),
    Seconds(f64),
    Gauge(f64),
    Histogram(Box<Histogram>),
}

#[derive(Debug, Default)]
pub struct Snapshot {
    families: BTreeMap<Family, Vec<(Labels, Sample)>>,
    common: Labels,
}

impl Snapshot {
    /// Sets the labels of all samples that are added from now on.
    pub fn set_common(&mut self, labels: Labels) {
        self.common = labels;
    }

    /// Returns Prometheus's text format.
    pub fn into_text(self) -> String {
        let (mut registry, mut text) = (Registry::with_prefix("leafward"), String::new());
        registry.register_collector(Box::new(self));
        prometheus_text::encode(&mut text, &registry).expect("a String takes any text");
        text
    }

    pub fn add(&mut self, family: Family, labels: &[(&'static str, &str)], sample: Sample) {
        let own = labels.iter().map(|(key, value)| (*key, escaped(value)));
        let labels = self.common.iter().cloned().chain(own).collect();
        self.families
            .entry(family)
            .or_default()
            .push((labels, sample));
    }

    pub fn counter(&mut self, family: Family, labels: &[(&'static str, &str)], count: u64) {
        self.add(family, labels, Sample::Counter(count));
    }

    pub fn gauge(&mut self, family: Family, labels: &[(&'static str, &str)], level: usize) {
        self.add(family, labels, Sample::Gauge(level as f64));
    }
}

/// The library writes a label's value as it is.
fn escaped(value: &str) -> String {
    (value.replace('\\', "\\\\").replace('"', "\\\"")).replace('\n', "\\n")
}

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for ((name, help), series) in &self.families {
            let kind = match series[0].1 {
                Sample::Counter(_) | Sample::Seconds(_) => MetricType::Counter,
                Sample::Gauge(_) => MetricType::Gauge,
                Sample::Histogram(_) => MetricType::Histogram,
            };
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for (labels, sample) in series {
                let mut line = family.encode_family(labels)?;
                match sample {
                    Sample::Counter(count) => ConstCounter::new(*count).encode(line)?,
                    Sample::Seconds(sum) => ConstCounter::new(*sum).encode(line)?,
                    Sample::Gauge(level) => line.encode_gauge(level)?,
                    Sample::Histogram(histogram) => line.encode_histogram::<NoLabelSet>(
                        histogram.sum_seconds(),
                        histogram.count(),
                        &histogram.buckets(),
                        None,
                    )?,
                }
            }
        }
        Ok(())
    }
}
