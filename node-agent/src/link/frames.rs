//! Cuts what a link sends into small HTTP/2 frames.
//!
//! Keepalive sends a ping once no whole frame has arrived for 10 s, and closes the connection if the
//! answer takes another 10 s. On a slow link the answer would wait behind the queued data, and every
//! connection would be closed. So a working link must never need a ping: its frames are small, and
//! an end that has nothing to say still sends an empty batch in time.

use bytes::Bytes;
use futures::{StreamExt, stream};
use http_body_util::{BodyStream, StreamBody};
use hyper::body::{Body as _, Frame};
use tonic::Status;
use tonic::body::Body;

/// A frame of this size takes under 10 s at 4 kbit/s.
const FRAME_MAX_BYTES: usize = 4096;

pub fn in_small_frames(body: Body) -> Body {
    // A refusal is only headers, which must stay the end of the stream.
    if body.is_end_stream() {
        return body;
    }
    let frames = BodyStream::new(body).flat_map(|frame| stream::iter(split(frame)));
    Body::new(StreamBody::new(frames))
}

type Outcome = Result<Frame<Bytes>, Status>;

fn split(frame: Outcome) -> impl Iterator<Item = Outcome> {
    let mut rest = Some(frame);
    std::iter::from_fn(move || {
        if let Some(Ok(frame)) = &mut rest
            && let Some(data) = frame.data_mut()
            && data.len() > FRAME_MAX_BYTES
        {
            return Some(Ok(Frame::data(data.split_to(FRAME_MAX_BYTES))));
        }
        rest.take()
    })
}
