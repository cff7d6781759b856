//! A frame too large for one gRPC message, such as a plan or a window, travels in fragments.

use prost::Message;

use crate::DecodeError;
use crate::v1alpha1::{self as wire, down_frame, up_frame};

/// The most of a frame that goes in one piece.
pub const FRAGMENT_MAX_BYTES: usize = 256 * 1024;
/// The largest frame that is put together again.
pub const FRAME_MAX_BYTES: usize = 256 * 1024 * 1024;

/// `UpFrame` or `DownFrame`.
pub trait Frame: Message + Default {
    fn from_fragment(fragment: wire::Fragment) -> Self;

    fn as_fragment(&self) -> Option<&wire::Fragment>;

    /// The frame itself if it is small enough. The pieces must be sent with nothing between them.
    fn cut(self) -> impl Iterator<Item = Self> {
        let is_large = self.encoded_len() > FRAGMENT_MAX_BYTES;
        let (whole, bytes) = match is_large {
            true => (None, self.encode_to_vec()),
            false => (Some(self), Vec::new()),
        };
        let starts = (0..bytes.len()).step_by(FRAGMENT_MAX_BYTES);
        whole.into_iter().chain(starts.map(move |start| {
            let end = bytes.len().min(start + FRAGMENT_MAX_BYTES);
            Self::from_fragment(wire::Fragment {
                content: bytes[start..end].to_vec(),
                is_last: end == bytes.len(),
            })
        }))
    }
}

impl Frame for wire::UpFrame {
    fn from_fragment(fragment: wire::Fragment) -> Self {
        let kind = Some(up_frame::Kind::Fragment(fragment));
        wire::UpFrame { kind }
    }

    fn as_fragment(&self) -> Option<&wire::Fragment> {
        match &self.kind {
            Some(up_frame::Kind::Fragment(fragment)) => Some(fragment),
            _ => None,
        }
    }
}

impl Frame for wire::DownFrame {
    fn from_fragment(fragment: wire::Fragment) -> Self {
        let kind = Some(down_frame::Kind::Fragment(fragment));
        wire::DownFrame { kind }
    }

    fn as_fragment(&self) -> Option<&wire::Fragment> {
        match &self.kind {
            Some(down_frame::Kind::Fragment(fragment)) => Some(fragment),
            _ => None,
        }
    }
}

/// One for each connection.
#[derive(Default)]
pub struct Joiner {
    bytes: Vec<u8>,
}

impl Joiner {
    /// The frames that this batch completes.
    pub fn join<F: Frame>(&mut self, batch: Vec<F>) -> Result<Vec<F>, DecodeError> {
        let joined = batch.into_iter().map(|frame| self.take(frame));
        joined.filter_map(Result::transpose).collect()
    }

    fn take<F: Frame>(&mut self, frame: F) -> Result<Option<F>, DecodeError> {
        let invalid = |cause: &dyn ToString| DecodeError::invalid("Fragment", cause.to_string());
        let Some(fragment) = frame.as_fragment() else {
            return match self.bytes.is_empty() {
                true => Ok(Some(frame)),
                false => Err(invalid(&"another frame came before the last one")),
            };
        };
        if self.bytes.len() + fragment.content.len() > FRAME_MAX_BYTES {
            let max_mib = FRAME_MAX_BYTES >> 20;
            return Err(invalid(&format!("the frame is larger than {max_mib} MiB")));
        }
        self.bytes.extend_from_slice(&fragment.content);
        if !fragment.is_last {
            return Ok(None);
        }
        let frame = F::decode(&*std::mem::take(&mut self.bytes));
        frame.map(Some).map_err(|cause| invalid(&cause))
    }
}

#[cfg(test)]
mod tests {
    use leafward_engine::{Reading, Time, Value, WINDOW_MAX_READINGS};
    use leafward_protocol::{Step, Up, UpFrame};

    use super::*;

    #[test]
    fn a_window_larger_than_a_grpc_message_goes_in_small_pieces() {
        let readings = (0..WINDOW_MAX_READINGS as i64 / 4).map(|second| Reading {
            sensor: "a".into(),
            time: Time::from_seconds(second),
            value: Value::string("x".repeat(80)),
        });
        let step = Step {
            readings: readings.collect(),
            ..Step::default()
        };
        let frames = [
            UpFrame::Message {
                sequence: 1,
                message: Up::Step(step).into(),
            },
            UpFrame::Ack { received: 1 },
        ]
        .map(|frame| wire::UpFrame::from(&frame));
        assert!(frames[0].encoded_len() > 4 << 20);
        let pieces: Vec<_> = frames.clone().into_iter().flat_map(Frame::cut).collect();
        let is_small = |piece: &wire::UpFrame| piece.encoded_len() < FRAGMENT_MAX_BYTES + 16;
        assert!(pieces.iter().all(is_small));

        let mut joiner = Joiner::default();
        let batches = pieces.chunks(3).map(|batch| joiner.join(batch.to_vec()));
        assert!(batches.flat_map(Result::unwrap).eq(frames.clone()));
        let interrupted = joiner.join(vec![pieces[0].clone(), frames[1].clone()]);
        assert!(interrupted.is_err());
    }
}
