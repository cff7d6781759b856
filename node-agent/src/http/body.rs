//! Reads the body of `POST /v1/readings`, within limits on its size and on memory.

use std::io::Read;
use std::time::Duration;

use axum::extract::Request;
use axum::http::{StatusCode, header};
use flate2::read::MultiGzDecoder;
use http_body_util::BodyExt;
use hyper::body::Body;
use leafward_client::transport::READINGS_MAX_BYTES;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::header_text;
use super::readings::{ReadingsError, bad_request};

const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// The limit on all open requests together. They wait in memory while a node is congested.
const HELD_MAX_BYTES: usize = 64 << 20;
/// The memory that a request needs apart from its body.
const REQUEST_BYTES: usize = 16 << 10;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// The memory for open requests. Bytes count as they arrive, so a slow or silent sender uses
/// little.
pub struct BodyBudget(Semaphore);

/// A request's part of the budget, held until the request is answered.
pub type Reservation<'a> = SemaphorePermit<'a>;

impl BodyBudget {
    pub fn new() -> Self {
        BodyBudget(Semaphore::new(HELD_MAX_BYTES))
    }

    fn take(&self, size_bytes: usize) -> Result<Reservation<'_>, ReadingsError> {
        self.0.try_acquire_many(size_bytes as u32).map_err(|_| {
            let limit = HELD_MAX_BYTES >> 20;
            let cause =
                format!("the requests under way are at the limit of {limit} MiB, so send it again");
            ReadingsError::Request(StatusCode::TOO_MANY_REQUESTS, cause)
        })
    }

    /// Returns the body, decompressed if it is gzip.
    pub async fn read(
        &self,
        request: Request,
    ) -> Result<(Vec<u8>, Reservation<'_>), ReadingsError> {
        check_encoding(&request)?;
        let Ok(received) = tokio::time::timeout(BODY_TIMEOUT, self.receive(request)).await else {
            let cause = format!("the body took over {} s", BODY_TIMEOUT.as_secs());
            return Err(ReadingsError::Request(StatusCode::REQUEST_TIMEOUT, cause));
        };
        let (mut body, mut reservation) = received?;
        // Many senders omit `Content-Encoding`, so the content decides.
        if body.starts_with(GZIP_MAGIC) {
            body = unpack(&body)?;
            reservation.merge(self.take(body.len())?);
        }
        Ok((body, reservation))
    }

    async fn receive(&self, request: Request) -> Result<(Vec<u8>, Reservation<'_>), ReadingsError> {
        // Only a sender that waits for `100 Continue` would read an early answer. Any other is
        // still writing.
        let awaits_continue = request.headers().contains_key(header::EXPECT);
        let mut frames = request.into_body();
        if awaits_continue && frames.size_hint().lower() > READINGS_MAX_BYTES as u64 {
            return Err(too_large("the body"));
        }
        let (mut body, mut reservation) = (Vec::new(), self.take(REQUEST_BYTES)?);
        while let Some(frame) = frames.frame().await {
            let frame =
                frame.map_err(|error| bad_request(format!("the body broke off: {error}")))?;
            let Some(bytes) = frame.data_ref() else {
                continue;
            };
            if body.len() + bytes.len() > READINGS_MAX_BYTES {
                return Err(too_large("the body"));
            }
            reservation.merge(self.take(bytes.len())?);
            body.extend_from_slice(bytes);
        }
        Ok((body, reservation))
    }
}

fn check_encoding(request: &Request) -> Result<(), ReadingsError> {
    // Some devices put a character set in this header, so unknown values are ignored.
    match header_text(request, header::CONTENT_ENCODING).trim() {
        other @ ("br" | "compress" | "deflate" | "snappy" | "zstd") => Err(ReadingsError::Request(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("the Content-Encoding {other} is not read here, so send gzip, or none"),
        )),
        _ => Ok(()),
    }
}

fn unpack(packed: &[u8]) -> Result<Vec<u8>, ReadingsError> {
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

fn too_large(what: &str) -> ReadingsError {
    let limit = READINGS_MAX_BYTES >> 20;
    let cause = format!("{what} is over the limit of {limit} MiB, so split it");
    ReadingsError::Request(StatusCode::PAYLOAD_TOO_LARGE, cause)
}
