//! The body of a request of readings, within its limits.

use std::io::Read;
use std::time::Duration;

use axum::extract::Request;
use axum::http::{StatusCode, header};
use flate2::read::MultiGzDecoder;
use http_body_util::BodyExt;
use hyper::body::Body;
use leafward_client::transport::READINGS_MAX_BYTES;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::readings::{Failure, bad_request};

const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// Of all the requests under way, which wait in memory while a node is congested.
const HELD_MAX_BYTES: usize = 64 << 20;
/// What a request takes beside its body.
const REQUEST_BYTES: usize = 16 << 10;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// Bytes count as they come, so a sender that is slow or silent takes little of it.
pub struct Room(Semaphore);

/// Of a request, until it is answered.
pub type Share<'a> = SemaphorePermit<'a>;

impl Room {
    pub fn new() -> Self {
        Room(Semaphore::new(HELD_MAX_BYTES))
    }

    fn take(&self, size_bytes: usize) -> Result<Share<'_>, Failure> {
        self.0.try_acquire_many(size_bytes as u32).map_err(|_| {
            let limit = HELD_MAX_BYTES >> 20;
            let cause =
                format!("the requests under way are at the limit of {limit} MiB, so send it again");
            Failure::Request(StatusCode::TOO_MANY_REQUESTS, cause)
        })
    }

    /// Unpacked, if it came in gzip.
    pub async fn read(&self, request: Request) -> Result<(Vec<u8>, Share<'_>), Failure> {
        check_encoding(&request)?;
        let Ok(received) = tokio::time::timeout(BODY_TIMEOUT, self.receive(request)).await else {
            let cause = format!("the body took over {} s", BODY_TIMEOUT.as_secs());
            return Err(Failure::Request(StatusCode::REQUEST_TIMEOUT, cause));
        };
        let (mut body, mut share) = received?;
        // Many senders leave the header out.
        if body.starts_with(GZIP_MAGIC) {
            body = unpack(&body)?;
            share.merge(self.take(body.len())?);
        }
        Ok((body, share))
    }

    async fn receive(&self, request: Request) -> Result<(Vec<u8>, Share<'_>), Failure> {
        // Any other sender is still writing, and would not read an answer that came this early.
        let awaits_leave = request.headers().contains_key(header::EXPECT);
        let mut frames = request.into_body();
        if awaits_leave && frames.size_hint().lower() > READINGS_MAX_BYTES as u64 {
            return Err(too_large("the body"));
        }
        let (mut body, mut share) = (Vec::new(), self.take(REQUEST_BYTES)?);
        while let Some(frame) = frames.frame().await {
            let frame =
                frame.map_err(|error| bad_request(format!("the body broke off: {error}")))?;
            let Some(bytes) = frame.data_ref() else {
                continue;
            };
            if body.len() + bytes.len() > READINGS_MAX_BYTES {
                return Err(too_large("the body"));
            }
            share.merge(self.take(bytes.len())?);
            body.extend_from_slice(bytes);
        }
        Ok((body, share))
    }
}

fn check_encoding(request: &Request) -> Result<(), Failure> {
    let field = request.headers().get(header::CONTENT_ENCODING);
    let encoding = field.and_then(|field| field.to_str().ok()).unwrap_or("");
    // Devices put a character set there too, which does no harm.
    match &*encoding.trim().to_ascii_lowercase() {
        other @ ("br" | "compress" | "deflate" | "snappy" | "zstd") => Err(Failure::Request(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("the Content-Encoding {other} is not read here, so send gzip, or none"),
        )),
        _ => Ok(()),
    }
}

fn unpack(packed: &[u8]) -> Result<Vec<u8>, Failure> {
    let mut body = Vec::new();
    MultiGzDecoder::new(packed)
        .take(READINGS_MAX_BYTES as u64 + 1)
        .read_to_end(&mut body)
        .map_err(|error| bad_request(format!("the body is damaged gzip: {error}")))?;
    if body.len() > READINGS_MAX_BYTES {
        Err(too_large("the unpacked body"))
    } else {
        Ok(body)
    }
}

fn too_large(what: &str) -> Failure {
    let limit = READINGS_MAX_BYTES >> 20;
    let cause = format!("{what} is over the limit of {limit} MiB, so split it");
    Failure::Request(StatusCode::PAYLOAD_TOO_LARGE, cause)
}
