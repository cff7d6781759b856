//! Reads OpenTelemetry's standard `OTEL_*` variables. No error shows a header or a URL.
//!
//! The SDK can read some of these variables, but it ignores an invalid value in silence, does not
//! decode resource attributes, and reads no certificates.

use std::time::Duration;

use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use leafward_endpoint::Url;
use leafward_trace::Attributes;
use leafward_trace::names::attribute;
use opentelemetry_otlp::Protocol;
use percent_encoding::percent_decode_str;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use super::Sampler;

const GRPC_PORT: u16 = 4317;
/// The SDK allocates the whole queue at the start, with about 350 bytes for each span.
const QUEUE_MAX_SPANS: u64 = 65_536;
/// The standard's default.
pub(super) const BATCH_MAX_SPANS: u64 = 512;
const WAIT_MAX_MS: u64 = 3_600_000;

/// The settings with which an agent exports its spans.
#[derive(Clone, Debug)]
pub struct Export {
    pub(super) protocol: Protocol,
    pub(super) url: Url,
    pub(super) tls: ClientConfig,
    pub(super) headers: HeaderMap,
    /// The time limit for one attempt.
    pub(super) timeout: Duration,
    /// How long a span may wait for its batch to fill.
    pub(super) delay: Duration,
    pub(super) queue_size: usize,
    pub(super) batch_size: usize,
    pub(super) sampler: Sampler,
    pub(super) resource: Attributes,
}

/// A variable that is set, and not empty.
struct Setting {
    name: String,
    text: String,
}

/// Looks up a variable by its name.
struct Variables<'a>(&'a dyn Fn(&str) -> Option<String>);

impl Export {
    /// Returns `None` if there is no endpoint, or if tracing is turned off. An error names the
    /// variable that is invalid.
    pub fn from_variables(
        lookup: impl Fn(&str) -> Option<String>,
    ) -> Result<Option<Export>, String> {
        let variables = Variables(&lookup);
        let has = |name, word| variables.get(name).is_some_and(|set| set.is(word));
        let is_off = has("SDK_DISABLED", "true")
            || has("TRACES_SAMPLER", "always_off")
            || !variables.selects_otlp()?;
        let Some(address) = variables.otlp("ENDPOINT").filter(|_| !is_off) else {
            return Ok(None);
        };
        let (protocol, url) = variables.destination(&address)?;
        let batching = |name| variables.get(&format!("BSP_{name}"));
        let delay_ms = batching("SCHEDULE_DELAY").map_or(Ok(1000), |set| set.number())?;
        Ok(Some(Export {
            protocol,
            tls: variables.tls(&url)?,
            url,
            headers: variables.headers()?,
            timeout: Duration::from_millis(limit(variables.otlp("TIMEOUT"), 10_000, WAIT_MAX_MS)?),
            // With no delay at all, the SDK's thread would spin.
            delay: Duration::from_millis(delay_ms.clamp(1, WAIT_MAX_MS)),
            queue_size: limit(batching("MAX_QUEUE_SIZE"), 8192, QUEUE_MAX_SPANS)? as usize,
            batch_size: limit(
                batching("MAX_EXPORT_BATCH_SIZE"),
                BATCH_MAX_SPANS,
                BATCH_MAX_SPANS,
            )? as usize,
            sampler: variables.sampler()?,
            resource: variables.resource()?,
        }))
    }
}

/// Reads a limit, for which 0 means the highest that is allowed.
fn limit(setting: Option<Setting>, default: u64, max: u64) -> Result<u64, String> {
    let number = setting.map_or(Ok(default), |set| set.number())?;
    Ok(if number == 0 { max } else { number.min(max) })
}

impl Setting {
    fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    fn error(&self, cause: &str) -> String {
        format!("{} {cause}", self.name)
    }

    fn number(&self) -> Result<u64, String> {
        self.text
            .parse()
            .map_err(|_| self.error("is not a whole number"))
    }

    /// Reads the items of the PEM file that the variable names. There is at least one.
    fn pem_items<T: PemObject>(&self, kind: &str) -> Result<Vec<T>, String> {
        let pem = std::fs::read(&self.text)
            .map_err(|error| self.error(&format!("names a file that cannot be read: {error}")))?;
        let items = T::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>().ok();
        let items = items.filter(|items| !items.is_empty());
        items.ok_or_else(|| self.error(&format!("names a file that is not {kind} in PEM")))
    }

    fn trusted_roots(&self) -> Result<RootCertStore, String> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.pem_items("a certificate")?);
        if roots.is_empty() {
            return Err(self.error("names a file with no valid certificate"));
        }
        Ok(roots)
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
            .ok_or_else(|| self.error("is not a list such as a=1,b=2"))
    }
}

impl Variables<'_> {
    fn get(&self, name: &str) -> Option<Setting> {
        let name = format!("OTEL_{name}");
        let text = self.0(&name)?.trim().to_owned();
        (!text.is_empty()).then_some(Setting { name, text })
    }

    /// The exporter's variable for traces takes precedence over its general form.
    fn otlp(&self, name: &str) -> Option<Setting> {
        self.get(&format!("EXPORTER_OTLP_TRACES_{name}"))
            .or_else(|| self.get(&format!("EXPORTER_OTLP_{name}")))
    }

    fn selects_otlp(&self) -> Result<bool, String> {
        let Some(set) = self.get("TRACES_EXPORTER") else {
            return Ok(true);
        };
        let list = set.text.to_ascii_lowercase();
        let mut names = list.split(',').map(str::trim);
        let has_otlp = names.clone().any(|name| name == "otlp");
        if names.any(|name| !["otlp", "none", ""].contains(&name)) {
            let error = set.error("names an exporter other than otlp or none");
            if !has_otlp {
                return Err(error);
            }
            tracing::warn!("spans are exported only by OTLP: {error}");
        }
        Ok(has_otlp)
    }

    fn destination(&self, address: &Setting) -> Result<(Protocol, Url), String> {
        let scheme = match self.otlp("INSECURE") {
            _ if address.text.contains("://") => "",
            Some(set) if set.is("true") => "http://",
            _ => "https://",
        };
        let parse = |text: String| {
            let url = Url::parse(&text).ok().filter(|url| !url.scheme.is_mqtt());
            url.ok_or_else(|| address.error("is not a URL such as http://collector:4318"))
        };
        let url = parse(format!("{scheme}{}", address.text))?;
        let protocol = match self.otlp("PROTOCOL") {
            // The standard's default is HTTP, but no collector serves HTTP on gRPC's port.
            None if url.port() == GRPC_PORT => Protocol::Grpc,
            None => Protocol::HttpBinary,
            Some(set) if set.is("grpc") => Protocol::Grpc,
            Some(set) if set.is("http/protobuf") => Protocol::HttpBinary,
            Some(set) if set.is("http/json") => Protocol::HttpJson,
            Some(set) => return Err(set.error("is not grpc, http/protobuf or http/json")),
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
                return Err(set.error("has a character that no header may have"));
            };
            value.set_sensitive(true);
            headers
                .try_insert(name, value)
                .map_err(|_| set.error("has too many headers"))?;
        }
        Ok(headers)
    }

    /// The certificates matter only for an `https` URL. An empty file of authorities counts as none.
    fn tls(&self, url: &Url) -> Result<ClientConfig, String> {
        let file = |name| self.otlp(name).filter(|_| url.scheme.is_tls());
        let is_empty =
            |set: &Setting| std::fs::metadata(&set.text).is_ok_and(|file| file.len() == 0);
        let authorities = file("CERTIFICATE").filter(|set| !is_empty(set));
        let roots = authorities.map(|set| set.trusted_roots());
        let builder = leafward_client::http::tls_builder(roots.transpose()?)?;
        match (file("CLIENT_CERTIFICATE"), file("CLIENT_KEY")) {
            (None, None) => Ok(builder.with_no_client_auth()),
            (Some(chain), Some(key)) => {
                let mut keys = key.pem_items::<PrivateKeyDer>("an unencrypted key")?;
                builder
                    .with_client_auth_cert(chain.pem_items("a certificate")?, keys.remove(0))
                    .map_err(|error| key.error(&format!("does not fit the certificate: {error}")))
            }
            (Some(set), None) | (None, Some(set)) => {
                Err(set.error("is set, but a client needs both a certificate and a key"))
            }
        }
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
                    .ok_or_else(|| ratio.error("is not a number from 0 to 1"))?,
                _ => return Err(set.error(
                    "is not always_on, always_off or traceidratio, with or without parentbased_",
                )),
            };
        Ok(Sampler::with_ratio(ratio, name.starts_with("parentbased_")))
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
            Ok(Some(export)) => format!("{:?} {}", export.protocol, export.url.reveal()),
            Ok(None) => "off".into(),
            Err(cause) => cause,
        };
        assert_eq!(found, expected);
    }

    #[test]
    fn the_endpoint_follows_the_standard() {
        check(
            "~ENDPOINT=http://c:4318/",
            "HttpBinary http://c:4318/v1/traces",
        );
        check(
            "~ENDPOINT=https://c/otlp?k=1 ~PROTOCOL=http/json",
            "HttpJson https://c/otlp/v1/traces?k=1",
        );
        check(
            "~ENDPOINT=http://a ~TRACES_ENDPOINT=http://b/in",
            "HttpBinary http://b/in",
        );
        check("~ENDPOINT=c:4317 ~INSECURE=TRUE", "Grpc http://c:4317");
        check(
            "~ENDPOINT=c:9 ~PROTOCOL=http/json ~TRACES_PROTOCOL=grpc",
            "Grpc https://c:9",
        );
    }

    #[test]
    fn export_is_off_without_an_endpoint_or_when_told() {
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
    fn an_exporter_is_named_in_any_case_and_an_unknown_one_is_an_error() {
        let error = "OTEL_TRACES_EXPORTER names an exporter other than otlp or none";
        for (names, expected) in [
            ("OTLP", "Grpc http://c:4317"),
            ("console,otlp", "Grpc http://c:4317"),
            ("None", "off"),
            ("zipkin", error),
        ] {
            check(
                &format!("~ENDPOINT=http://c:4317 TRACES_EXPORTER={names}"),
                expected,
            );
        }
    }

    #[test]
    fn an_error_names_its_variable_and_shows_no_secret() {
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
        check(
            "~ENDPOINT=https://c ~CERTIFICATE=Cargo.toml",
            "OTEL_EXPORTER_OTLP_CERTIFICATE names a file that is not a certificate in PEM",
        );
        check(
            "~ENDPOINT=https://c ~CLIENT_KEY=Cargo.toml",
            "OTEL_EXPORTER_OTLP_CLIENT_KEY is set, but a client needs both a certificate and a key",
        );
    }

    #[test]
    fn mutated_variables_give_bounded_settings_or_name_one() {
        let good = "~ENDPOINT=http://c:1/a?b ~HEADERS=a=b%20c,d=e RESOURCE_ATTRIBUTES=a=b BSP_MAX_QUEUE_SIZE=9 \
            TRACES_SAMPLER=parentbased_traceidratio TRACES_SAMPLER_ARG=0.5";
        assert_eq!(
            read(good).unwrap().unwrap().sampler,
            Sampler::with_ratio(0.5, true)
        );
        let variables = leafward_mutation::damaged(&[good], "%|=|/|?|@|%0A");
        let accepted = leafward_mutation::check(2000, variables, |variables| {
            match read(&variables.text()) {
                Ok(Some(export)) => {
                    assert!((1..=QUEUE_MAX_SPANS).contains(&(export.queue_size as u64)));
                    assert!((1..=BATCH_MAX_SPANS).contains(&(export.batch_size as u64)));
                    return true;
                }
                Ok(None) => {}
                Err(error) => assert!(error.starts_with("OTEL_"), "{error}"),
            }
            false
        });
        assert!((0.1..0.9).contains(&accepted), "{accepted}");
    }

    #[test]
    fn unused_and_empty_certificate_files_leave_tracing_on() {
        let empty = tempfile::NamedTempFile::new().unwrap();
        for (url, file) in [
            ("http://c", "Cargo.toml"),
            ("https://c", empty.path().to_str().unwrap()),
        ] {
            let export = Export::from_variables(|name| match name {
                "OTEL_EXPORTER_OTLP_ENDPOINT" => Some(url.into()),
                "OTEL_EXPORTER_OTLP_CERTIFICATE" => Some(file.into()),
                _ => None,
            });
            assert!(export.unwrap().is_some(), "{url}");
        }
    }
}
