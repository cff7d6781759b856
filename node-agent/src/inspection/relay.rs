//! Passes questions down a link, and their answers up.

use std::collections::{HashMap, HashSet};
use std::io::{Read, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use futures::{Stream, StreamExt, stream};
use leafward_proto::v1alpha1::{self as wire, link_client::LinkClient};
use leafward_protocol::Route;
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::{Code, Status};

use super::{Answers, INLINE_MAX_BYTES, aside, own};
use crate::driver::NodeDriver;
use crate::link::LinkChannel;

/// On a slow link, a frame waits for at most one part of each answer.
const PART_MAX_BYTES: usize = 8 << 10;
/// The most that a node takes from all its children for one question, both packed and unpacked.
const ANSWERS_MAX_BYTES: usize = 64 << 20;
/// The questions that a child works on at once, and those that may wait for it.
const QUESTIONS_MAX: usize = 4;
const TIMEOUT_MAX: Duration = Duration::from_secs(30);
/// A child waits for this share of its parent's time, so that it can report what it has.
const TIMEOUT_SHARE: f64 = 0.85;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// The upper end: the children that take questions, and the questions that await their answers.
#[derive(Default)]
pub struct Relay(Mutex<Table>);

#[derive(Default)]
struct Table {
    children: HashMap<Arc<str>, mpsc::Sender<wire::Question>>,
    open: HashMap<u64, OpenQuestion>,
}

struct OpenQuestion {
    /// The parts so far, of each child that has not finished.
    parts: HashMap<Arc<str>, Vec<u8>>,
    size_bytes: usize,
    /// Takes each whole answer, with whether it is deflated.
    whole: mpsc::UnboundedSender<(Vec<u8>, bool)>,
}

impl Relay {
    fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the questions for a child. It ends any earlier stream of that child.
    pub fn add_child(&self, name: &str) -> impl Stream<Item = wire::Question> + use<> {
        let (sender, mut questions) = mpsc::channel(QUESTIONS_MAX);
        self.lock().children.insert(name.into(), sender);
        stream::poll_fn(move |context| questions.poll_recv(context))
    }

    /// Ends the children's streams, which would keep a stopping server waiting.
    pub fn close(&self) {
        self.lock().children.clear();
    }

    pub fn take_part(&self, part: wire::AnswerPart) -> Result<(), Status> {
        let mut table = self.lock();
        let too_late = || Status::deadline_exceeded("nobody waits for this answer");
        let open = table.open.get_mut(&part.question_id).ok_or_else(too_late)?;
        open.parts
            .get_mut(&*part.node)
            .ok_or_else(too_late)?
            .extend(&part.bytes);
        open.size_bytes += part.bytes.len();
        let is_too_large = open.size_bytes > ANSWERS_MAX_BYTES;
        if (part.is_last || is_too_large)
            && let Some(bytes) = open.parts.remove(&*part.node)
        {
            drop(open.whole.send((
                if is_too_large { Vec::new() } else { bytes },
                part.is_deflated,
            )));
        }
        Ok(())
    }
}

/// Forgets a question when its asker has gone.
struct Asking<'a>(&'a Relay, u64);

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.0.lock().open.remove(&self.1);
    }
}

/// Returns the answers that the node and its subtree give within `timeout`.
pub async fn gather(
    driver: &NodeDriver,
    json: Vec<u8>,
    timeout: Duration,
    skipped_nodes: Vec<String>,
) -> Answers {
    let deadline = Instant::now() + timeout;
    let own_question = serde_json::from_slice(&json).ok();
    let question = wire::Question {
        id: fastrand::u64(..),
        json,
        timeout: timeout.mul_f64(TIMEOUT_SHARE).try_into().ok(),
        skipped_nodes,
    };
    let (whole, mut arrivals) = mpsc::unbounded_channel();
    let _asking = Asking(&driver.relay, question.id);
    let child_count = ask_children(driver, &question, whole);
    let own = async {
        timeout_at(deadline, own::answer(driver, own_question?))
            .await
            .ok()?
    };
    let own = own.await.map(|json| (driver.name.to_string(), json));
    let mut packed = Vec::new();
    while packed.len() < child_count
        && let Ok(Some(answer)) = timeout_at(deadline, arrivals.recv()).await
    {
        packed.push(answer);
    }
    let is_long = packed.iter().any(|(_, is_deflated)| *is_deflated);
    let mut answers = aside(is_long, || unpack(packed)).await.unwrap_or_default();
    answers.extend(own);
    answers
}

/// Returns how many children were asked.
fn ask_children(
    driver: &NodeDriver,
    question: &wire::Question,
    whole: mpsc::UnboundedSender<(Vec<u8>, bool)>,
) -> usize {
    let skipped = HashSet::<&str>::from_iter(question.skipped_nodes.iter().map(String::as_str));
    let mut table = driver.relay.lock();
    table.children.retain(|_, questions| !questions.is_closed());
    let mut linked = Vec::from_iter(
        table
            .children
            .iter()
            .filter(|(name, _)| !skipped.contains(&***name)),
    );
    if let Some(node) = driver.lock().node() {
        linked.retain(|(name, _)| node.is_linked_to(Route::Parent, name));
    }
    let asked = linked
        .into_iter()
        .filter(|(_, questions)| questions.try_send(question.clone()).is_ok());
    let parts: HashMap<_, _> = asked.map(|(name, _)| (name.clone(), Vec::new())).collect();
    let count = parts.len();
    table.open.insert(
        question.id,
        OpenQuestion {
            parts,
            size_bytes: 0,
            whole,
        },
    );
    count
}

/// An answer that cannot be read, or that is beyond the limit, counts as none.
fn unpack(packed: Vec<(Vec<u8>, bool)>) -> Answers {
    let (mut answers, mut room) = (Answers::new(), ANSWERS_MAX_BYTES);
    for (mut bytes, is_deflated) in packed {
        if is_deflated {
            let deflated = std::mem::take(&mut bytes);
            drop(
                DeflateDecoder::new(&deflated[..])
                    .take(room as u64)
                    .read_to_end(&mut bytes),
            );
        }
        room = room.saturating_sub(bytes.len());
        answers.extend(
            wire::Answers::decode(&bytes[..])
                .unwrap_or_default()
                .by_node,
        );
    }
    answers
}

/// The lower end: answers the parent's questions for as long as the connection lasts.
pub async fn answer_parent(driver: Arc<NodeDriver>, mut parent: LinkClient<LinkChannel>) {
    loop {
        let node = driver.name.to_string();
        match parent
            .watch_questions(wire::WatchQuestionsRequest { node })
            .await
        {
            Ok(questions) => {
                let (driver, parent) = (driver.clone(), parent.clone());
                let questions = questions
                    .into_inner()
                    .take_while(|it| std::future::ready(it.is_ok()));
                let answer = move |it: Result<_, _>| {
                    answer(driver.clone(), it.unwrap_or_default(), parent.clone())
                };
                questions.for_each_concurrent(QUESTIONS_MAX, answer).await;
            }
            Err(status) if status.code() == Code::Unimplemented => return,
            Err(_) => {}
        }
        sleep(RETRY_PAUSE).await;
    }
}

async fn answer(
    driver: Arc<NodeDriver>,
    question: wire::Question,
    mut parent: LinkClient<LinkChannel>,
) {
    let timeout = question.timeout.and_then(|it| Duration::try_from(it).ok());
    let timeout = timeout.unwrap_or_default().min(TIMEOUT_MAX);
    // A link that is behind needs all its capacity for the rules, and the parent names the silent nodes.
    let is_behind = driver.lock().link_health.is_behind(Route::Parent);
    let mut answers = wire::Answers::default();
    if !is_behind {
        answers.by_node = gather(&driver, question.json, timeout, question.skipped_nodes).await;
    }
    let is_deflated = answers.encoded_len() > INLINE_MAX_BYTES;
    let pack = move || {
        let bytes = answers.encode_to_vec();
        if !is_deflated {
            return Ok(bytes);
        }
        let mut deflater = DeflateEncoder::new(Vec::new(), Compression::fast());
        deflater.write_all(&bytes).and_then(|()| deflater.finish())
    };
    let bytes = aside(is_deflated, pack)
        .await
        .and_then(Result::ok)
        .unwrap_or_default();
    let count = bytes.len().div_ceil(PART_MAX_BYTES).max(1);
    for index in 0..count {
        let part = wire::AnswerPart {
            node: driver.name.to_string(),
            question_id: question.id,
            bytes: bytes
                .chunks(PART_MAX_BYTES)
                .nth(index)
                .unwrap_or_default()
                .into(),
            is_last: index + 1 == count,
            is_deflated,
        };
        if parent.answer(part).await.is_err() {
            return;
        }
    }
}
