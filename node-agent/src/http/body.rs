//! Reads the body of `POST /v1/readings`, within limits on its size and on memory.

use std::io::Read;
use std::sync::Arc;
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
use crate::memory::{Charge, Pool, Size};

const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// The memory that a request needs apart from its body.
pub const REQUEST_BYTES: usize = 16 << 10;
/// The readings of a body take up to this many times its size.
const PARSED_FACTOR: usize = 8;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// The memory for open requests. Bytes count as they arrive, so a slow or silent sender uses
/// little.
pub struct BodyBudget {
    pool: Arc<Pool>,
    /// Has a permit for each byte of the bodies that may be parsed at once.
    parsing: Semaphore,
}

/// A request's part of the budget, held until the request is answered.
pub type Reservation<'a> = (Charge, Option<SemaphorePermit<'a>>);

/// Adds to a request's charge. The error is the message for its sender.
pub fn reserve(charge: &mut Charge, size_bytes: usize) -> Result<(), String> {
    if charge.try_add(size_bytes) {
        return Ok(());
    }
    let limit = Size(charge.pool().limit_bytes());
    Err(format!(
        "the requests under way are at the limit of {limit}, so send it again"
    ))
}

fn take(charge: &mut Charge, size_bytes: usize) -> Result<(), ReadingsError> {
    reserve(charge, size_bytes)
        .map_err(|cause| ReadingsError::Request(StatusCode::TOO_MANY_REQUESTS, cause))
}

impl BodyBudget {
    pub fn new(pool: Arc<Pool>) -> Self {
        let parsing = Semaphore::new(READINGS_MAX_BYTES);
        BodyBudget { pool, parsing }
    }

    /// Returns the body, decompressed if it is gzip, once there is room to parse it.
    pub async fn read(
        &self,
        request: Request,
    ) -> Result<(Vec<u8>, Reservation<'_>), ReadingsError> {
        check_encoding(&request)?;
        let Ok(received) = tokio::time::timeout(BODY_TIMEOUT, self.receive(request)).await else {
            let cause = format!("the body took over {} s", BODY_TIMEOUT.as_secs());
            return Err(ReadingsError::Request(StatusCode::REQUEST_TIMEOUT, cause));
        };
        let (mut body, mut charge) = received?;
        // Many senders omit `Content-Encoding`, so the content decides.
        if body.starts_with(GZIP_MAGIC) {
            body = unpack(&body)?;
            take(&mut charge, body.len())?;
        }
        // Large bodies take turns instead of being refused, because they have already arrived.
        let (parsed_bytes, mut turn) = (body.len() * PARSED_FACTOR, None);
        if parsed_bytes > REQUEST_BYTES {
            turn = self.parsing.acquire_many(body.len() as u32).await.ok();
            charge.set(charge.size_bytes() + parsed_bytes);
        }
        Ok((body, (charge, turn)))
    }

    async fn receive(&self, request: Request) -> Result<(Vec<u8>, Charge), ReadingsError> {
        // Only a sender that waits for `100 Continue` would read an early answer. Any other is
        // still writing.
        let awaits_continue = request.headers().contains_key(header::EXPECT);
        let mut frames = request.into_body();
        if awaits_continue && frames.size_hint().lower() > READINGS_MAX_BYTES as u64 {
            return Err(too_large("the body"));
        }
        let (mut body, mut charge) = (Vec::new(), self.pool.charge());
        take(&mut charge, REQUEST_BYTES)?;
        while let Some(frame) = frames.frame().await {
            let frame =
                frame.map_err(|error| bad_request(format!("the body broke off: {error}")))?;
            let Some(bytes) = frame.data_ref() else {
                continue;
            };
            if body.len() + bytes.len() > READINGS_MAX_BYTES {
                return Err(too_large("the body"));
            }
            take(&mut charge, bytes.len())?;
            body.extend_from_slice(bytes);
        }
        Ok((body, charge))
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
