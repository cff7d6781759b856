//! Where spans go, by OpenTelemetry's standard variables. No error shows a header or a URL.

use std::time::Duration;

use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use leafward_endpoint::{Endpoint, Secret, SecretData, Url};
use leafward_trace::Attributes;
use leafward_trace::names::attribute;
use percent_encoding::percent_decode_str;

use super::Sampler;

const GRPC_PORT: u16 = 4317;
const QUEUE_MAX_SPANS: u64 = 1 << 20;
/// What one line of OTLP/JSON holds, and the standard's default.
const BATCH_MAX_SPANS: u64 = 512;
const WAIT_MAX_MS: u64 = 3_600_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Grpc,
    Protobuf,
    Json,
}

/// How an agent exports its spans.
#[derive(Clone)]
pub struct Export {
    pub(super) protocol: Protocol,
    pub(super) endpoint: Endpoint,
    pub(super) headers: HeaderMap,
    pub(super) timeout: Duration,
    /// How long a span may wait for others to share its batch.
    pub(super) delay: Duration,
    pub(crate) queue_size: usize,
    pub(crate) batch_size: usize,
    pub(crate) sampler: Sampler,
    pub(crate) resource: Attributes,
}

/// A variable that is set, and not empty.
struct Setting {
    name: String,
    text: String,
}

struct Variables<F>(F);

impl Export {
    /// `None` if there is no endpoint, or tracing is turned off.
    pub fn from_variables(
        lookup: impl Fn(&str) -> Option<String>,
    ) -> Result<Option<Export>, String> {
        let variables = Variables(lookup);
        let is_off = variables
            .get("SDK_DISABLED")
            .is_some_and(|set| set.is("true"))
            || variables
                .get("TRACES_EXPORTER")
                .is_some_and(|set| !set.text.split(',').any(|name| name.trim() == "otlp"))
            || variables
                .get("TRACES_SAMPLER")
                .is_some_and(|set| set.is("always_off"));
        let Some(address) = variables.otlp("ENDPOINT").filter(|_| !is_off) else {
            return Ok(None);
        };
        let (protocol, url) = variables.destination(&address)?;
        let count = |name, default, max| {
            variables
                .get(name)
                .map_or(Ok(default), |set| set.count(max))
        };
        let timeout_ms = variables
            .otlp("TIMEOUT")
            .map_or(Ok(10_000), |set| set.count(WAIT_MAX_MS))?;
        let queue_size = count("BSP_MAX_QUEUE_SIZE", 8192, QUEUE_MAX_SPANS)?;
        let batch_size = count(
            "BSP_MAX_EXPORT_BATCH_SIZE",
            BATCH_MAX_SPANS,
            BATCH_MAX_SPANS,
        )?;
        Ok(Some(Export {
            protocol,
            endpoint: Endpoint {
                url,
                secret: variables.certificates()?,
            },
            headers: variables.headers()?,
            timeout: Duration::from_millis(timeout_ms),
            delay: Duration::from_millis(count("BSP_SCHEDULE_DELAY", 1000, WAIT_MAX_MS)?),
            queue_size: queue_size as usize,
            batch_size: batch_size.min(queue_size) as usize,
            sampler: variables.sampler()?,
            resource: variables.resource()?,
        }))
    }
}

impl Setting {
    fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    fn fault(&self, cause: &str) -> String {
        format!("{} {cause}", self.name)
    }

    /// The standard has 0 mean no limit.
    fn count(&self, max: u64) -> Result<u64, String> {
        match self.text.parse() {
            Ok(0) => Ok(max),
            Ok(count) => Ok(max.min(count)),
            Err(_) => Err(self.fault("is not a whole number")),
        }
    }

    fn pairs(&self) -> Result<Vec<(String, String)>, String> {
        let decode = |text: &str| {
            percent_decode_str(text.trim())
                .decode_utf8_lossy()
                .into_owned()
        };
        let entries = self
            .text
            .split(',')
            .filter(|entry| !entry.trim().is_empty());
        let pairs = entries.map(|entry| {
            entry
                .split_once('=')
                .map(|(key, value)| (decode(key), decode(value)))
        });
        pairs
            .collect::<Option<_>>()
            .ok_or_else(|| self.fault("is not a list such as a=1,b=2"))
    }
}

impl<F: Fn(&str) -> Option<String>> Variables<F> {
    fn get(&self, name: &str) -> Option<Setting> {
        let name = format!("OTEL_{name}");
        let text = self.0(&name)?.trim().to_owned();
        (!text.is_empty()).then_some(Setting { name, text })
    }

    fn otlp(&self, name: &str) -> Option<Setting> {
        self.get(&format!("EXPORTER_OTLP_TRACES_{name}"))
            .or_else(|| self.get(&format!("EXPORTER_OTLP_{name}")))
    }

    fn destination(&self, address: &Setting) -> Result<(Protocol, Url), String> {
        let scheme = match self.otlp("INSECURE") {
            _ if address.text.contains("://") => "",
            Some(set) if set.is("true") => "http://",
            _ => "https://",
        };
        let parse = |text: String| {
            let url = Url::parse(&text).ok().filter(|url| !url.scheme.is_mqtt());
            url.ok_or_else(|| address.fault("is not a URL such as http://collector:4318"))
        };
        let url = parse(format!("{scheme}{}", address.text))?;
        let protocol = match self.otlp("PROTOCOL") {
            // The standard's default is HTTP, but nobody serves that on gRPC's port.
            None if url.port() == GRPC_PORT => Protocol::Grpc,
            None => Protocol::Protobuf,
            Some(set) if set.is("grpc") => Protocol::Grpc,
            Some(set) if set.is("http/protobuf") => Protocol::Protobuf,
            Some(set) if set.is("http/json") => Protocol::Json,
            Some(set) => return Err(set.fault("is not grpc, http/protobuf or http/json")),
        };
        if protocol == Protocol::Grpc || address.name.contains("TRACES") {
            return Ok((protocol, url));
        }
        let base = url.reveal();
        let (path, query) = base.split_at(base.find('?').unwrap_or(base.len()));
        Ok((
            protocol,
            parse(format!("{}/v1/traces{query}", path.trim_end_matches('/')))?,
        ))
    }

    fn headers(&self) -> Result<HeaderMap, String> {
        let mut headers = HeaderMap::new();
        let Some(set) = self.otlp("HEADERS") else {
            return Ok(headers);
        };
        for (name, value) in set.pairs()? {
            let (Ok(name), Ok(mut value)) =
                (HeaderName::try_from(name), HeaderValue::try_from(value))
            else {
                return Err(set.fault("has a character that no header may have"));
            };
            value.set_sensitive(true);
            headers
                .try_insert(name, value)
                .map_err(|_| set.fault("has too many headers"))?;
        }
        Ok(headers)
    }

    fn certificates(&self) -> Result<Option<Secret>, String> {
        let mut entries = Vec::new();
        for (name, key) in [
            ("CERTIFICATE", "ca.crt"),
            ("CLIENT_CERTIFICATE", "tls.crt"),
            ("CLIENT_KEY", "tls.key"),
        ] {
            if let Some(set) = self.otlp(name) {
                let unreadable =
                    |error| set.fault(&format!("names a file that cannot be read: {error}"));
                entries.push((
                    key.to_owned(),
                    std::fs::read(&set.text).map_err(unreadable)?,
                ));
            }
        }
        Ok((!entries.is_empty()).then(|| Secret {
            name: "OTLP".into(),
            content: SecretData::select(entries),
        }))
    }

    fn sampler(&self) -> Result<Sampler, String> {
        let Some(set) = self.get("TRACES_SAMPLER") else {
            return Ok(Sampler::default());
        };
        let name = set.text.to_ascii_lowercase();
        let ratio =
            match (
                name.trim_start_matches("parentbased_"),
                self.get("TRACES_SAMPLER_ARG"),
            ) {
                ("always_on", _) | ("traceidratio", None) => 1.0,
                ("always_off", _) => 0.0,
                ("traceidratio", Some(ratio)) => ratio
                    .text
                    .parse()
                    .ok()
                    .filter(|ratio| (0.0..=1.0).contains(ratio))
                    .ok_or_else(|| ratio.fault("is not a number from 0 to 1"))?,
                _ => return Err(set.fault(
                    "is not always_on, always_off or traceidratio, with or without parentbased_",
                )),
            };
        Ok(Sampler::share(ratio, name.starts_with("parentbased_")))
    }

    fn resource(&self) -> Result<Attributes, String> {
        let mut resource = Attributes::default();
        if let Some(set) = self.get("RESOURCE_ATTRIBUTES") {
            set.pairs()?
                .into_iter()
                .for_each(|(key, value)| resource.set(key, value));
        }
        if let Some(set) = self.get("SERVICE_NAME") {
            resource.set(attribute::SERVICE_NAME, set.text);
        }
        Ok(resource)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `variables` has `NAME=VALUE` between spaces, with `~` for `EXPORTER_OTLP_`.
    fn read(variables: &str) -> Result<Option<Export>, String> {
        let variables = variables.replace('~', "EXPORTER_OTLP_");
        Export::from_variables(|name| {
            let prefix = format!("{}=", &name["OTEL_".len()..]);
            variables
                .split(' ')
                .find_map(|entry| Some(entry.strip_prefix(&prefix)?.to_owned()))
        })
    }

    #[track_caller]
    fn check(variables: &str, expected: &str) {
        let found = match read(variables) {
            Ok(Some(export)) => format!("{:?} {}", export.protocol, export.endpoint.url.reveal()),
            Ok(None) => "off".into(),
            Err(cause) => cause,
        };
        assert_eq!(found, expected);
    }

    #[test]
    fn the_endpoint_follows_the_standard() {
        check(
            "~ENDPOINT=http://c:4318/",
            "Protobuf http://c:4318/v1/traces",
        );
        check(
            "~ENDPOINT=https://c/otlp?k=1 ~PROTOCOL=http/json",
            "Json https://c/otlp/v1/traces?k=1",
        );
        check(
            "~ENDPOINT=http://a ~TRACES_ENDPOINT=http://b/in",
            "Protobuf http://b/in",
        );
        check("~ENDPOINT=c:4317 ~INSECURE=TRUE", "Grpc http://c:4317");
        check(
            "~ENDPOINT=c:9 ~PROTOCOL=http/json ~TRACES_PROTOCOL=grpc",
            "Grpc https://c:9",
        );
    }

    #[test]
    fn it_is_off_without_an_endpoint_or_when_told() {
        check("TRACES_SAMPLER=always_on ~ENDPOINT=", "off");
        for switch in [
            "SDK_DISABLED=true",
            "TRACES_EXPORTER=none",
            "TRACES_SAMPLER=always_off",
        ] {
            check(&format!("~ENDPOINT=http://c {switch}"), "off");
        }
    }

    #[test]
    fn a_fault_names_its_variable_and_shows_no_secret() {
        check(
            "~ENDPOINT=ftp://me:hush@c",
            "OTEL_EXPORTER_OTLP_ENDPOINT is not a URL such as http://collector:4318",
        );
        check(
            "~ENDPOINT=http://c ~HEADERS=key=hush%0A",
            "OTEL_EXPORTER_OTLP_HEADERS has a character that no header may have",
        );
        check(
            "~ENDPOINT=http://c TRACES_SAMPLER=traceidratio TRACES_SAMPLER_ARG=NaN",
            "OTEL_TRACES_SAMPLER_ARG is not a number from 0 to 1",
        );
    }

    #[test]
    fn mutated_variables_give_bounded_settings_or_name_one() {
        let good = "~ENDPOINT=http://c:1/a?b ~HEADERS=a=b%20c,d=e RESOURCE_ATTRIBUTES=a=b BSP_MAX_QUEUE_SIZE=9 \
            TRACES_SAMPLER=parentbased_traceidratio TRACES_SAMPLER_ARG=0.5";
        assert_eq!(
            read(good).unwrap().unwrap().sampler,
            Sampler::share(0.5, true)
        );
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut text: Vec<char> = good.chars().collect();
            text[random.usize(..good.len())] = random
                .choice("0%=,:/?@[é\n".chars().collect::<Vec<_>>())
                .unwrap();
            match read(&String::from_iter(text)) {
                Ok(export) => assert!(
                    export
                        .is_none_or(|export| (1..=export.queue_size).contains(&export.batch_size))
                ),
                Err(cause) => assert!(cause.starts_with("OTEL_"), "{cause}"),
            }
        }
    }
}
