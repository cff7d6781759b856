//! A webhook server that a test can make fail.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use leafward_endpoint::{Endpoint, Secret, SecretData, Sink, Url};
use rustls::ServerConfig;
use serde_json::Value;
use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio_rustls::TlsAcceptor;

use crate::fixture::soon;

#[derive(Clone, Copy, PartialEq)]
pub enum Behaviour {
    Accepts,
    TakesNoArrays,
    /// Refuses every raise of the rule `hot`, with an answer that repeats a secret.
    RefusesRaises,
    /// Answers 429, and asks for a pause of two seconds.
    Throttles,
    /// Answers 504, as a proxy does whose server may still finish.
    TimesOut,
    Fails,
    Hangs,
}

pub struct Hook {
    port: u16,
    behaviour: watch::Sender<Behaviour>,
    taken: mpsc::UnboundedReceiver<String>,
    calls: Arc<Mutex<Vec<Instant>>>,
}

type Shared = (
    watch::Receiver<Behaviour>,
    mpsc::UnboundedSender<String>,
    Arc<Mutex<Vec<Instant>>>,
);

async fn answer(
    State((mut behaviour, taken, calls)): State<Shared>,
    headers: HeaderMap,
    body: String,
) -> Response {
    calls.lock().unwrap().push(Instant::now());
    let behaviour = behaviour
        .wait_for(|behaviour| *behaviour != Behaviour::Hangs)
        .await
        .map_or(Behaviour::Fails, |behaviour| *behaviour);
    let events = match (behaviour, body.parse().unwrap()) {
        (Behaviour::Fails, _) => return StatusCode::SERVICE_UNAVAILABLE.into_response(),
        (Behaviour::TimesOut, _) => return StatusCode::GATEWAY_TIMEOUT.into_response(),
        (Behaviour::Throttles, _) => {
            return (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "2")]).into_response();
        }
        (Behaviour::TakesNoArrays, Value::Array(_)) => {
            return StatusCode::INTERNAL_SERVER_ERROR.into_response();
        }
        (_, Value::Array(events)) => events,
        (_, event) => vec![event],
    };
    let is_hot = |event: &Value| event["event"] == "raised" && event["rule"] == "hot";
    if behaviour == Behaviour::RefusesRaises && events.iter().any(is_hot) {
        return (StatusCode::UNPROCESSABLE_ENTITY, "too hot\nfor hush").into_response();
    }
    let credential = headers
        .get("authorization")
        .map_or("", |value| value.to_str().unwrap());
    for event in events {
        let line = format!("{} {} {credential}", event["event"], event["rule"]);
        drop(taken.send(line.replace('"', "").trim_end().to_owned()));
    }
    StatusCode::NO_CONTENT.into_response()
}

pub fn sink(url: &str, entries: &[(&str, &str)]) -> Sink {
    let content = SecretData::select(
        entries
            .iter()
            .map(|(key, value)| ((*key).into(), (*value).into())),
    );
    let secret = (!entries.is_empty()).then(|| Secret {
        name: "hook".into(),
        content,
    });
    Sink::webhook(Endpoint {
        url: Url::parse(url).unwrap(),
        secret,
    })
}

impl Hook {
    pub async fn start(behaviour: Behaviour) -> Hook {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let ((behaviour, moods), (sender, taken)) =
            (watch::channel(behaviour), mpsc::unbounded_channel());
        let routes = Router::new().route("/in", axum::routing::post(answer));
        let calls = Arc::<Mutex<_>>::default();
        tokio::spawn(
            axum::serve(listener, routes.with_state((moods, sender, calls.clone()))).into_future(),
        );
        Hook {
            port,
            behaviour,
            taken,
            calls,
        }
    }

    pub fn sink(&self) -> Sink {
        sink(&format!("http://127.0.0.1:{}/in?key=hush", self.port), &[])
    }

    /// Starts serving the webhook over TLS as well, and returns the HTTPS URL and the certificate.
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange")]
    pub async fn secure(&self) -> (String, String) {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let key = made.signing_key.serialize_der().try_into().unwrap();
        let config =
            ServerConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_no_client_auth()
                .with_single_cert(vec![made.cert.der().clone()], key)
                .unwrap();
        let (acceptor, port) = (TlsAcceptor::from(Arc::new(config)), self.port);
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("https://{}/in", listener.local_addr().unwrap());
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                if let Ok(mut outer) = acceptor.accept(socket).await {
                    let mut inner = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
                    tokio::spawn(async move { copy_bidirectional(&mut outer, &mut inner).await });
                }
            }
        });
        (url, made.cert.pem())
    }

    pub fn set(&self, behaviour: Behaviour) {
        self.behaviour.send_replace(behaviour);
    }

    /// Returns the time of each call so far.
    pub fn calls(&self) -> Vec<Instant> {
        self.calls.lock().unwrap().clone()
    }

    /// Checks that the next events are exactly these.
    pub async fn check(&mut self, expected: &[&str]) {
        for expected in expected {
            assert_eq!(soon(self.taken.recv()).await.unwrap(), *expected);
        }
    }
}
