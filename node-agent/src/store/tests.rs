//! A file that an earlier version wrote, and files that cannot be used.

use std::fs;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use flate2::read::GzDecoder;
use leafward_endpoint::{Endpoint, Sink, Url};
use proptest::sample::select;
use tempfile::TempDir;

use super::*;
use crate::driver::{NodeDriver, saver::save_last};
use crate::samples;

const FILE: &str = "state-1.redb";

fn start(folder: &Path) -> Result<Arc<NodeDriver>, StoreError> {
    let (driver, (store, opened)) = (samples::driver(), Store::open(folder, "oven")?);
    driver.restore(store, opened, false);
    Ok(driver)
}

fn folder_with(name: &str, bytes: &[u8]) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join(name), bytes).unwrap();
    folder
}

/// Returns the file that `write_sample` made in the first version of this format. It must never be
/// regenerated.
fn frozen() -> Vec<u8> {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/frozen/state-1.redb.gz");
    let mut bytes = Vec::new();
    GzDecoder::new(fs::File::open(path).unwrap())
        .read_to_end(&mut bytes)
        .unwrap();
    bytes
}

async fn write_sample() -> TempDir {
    let folder = TempDir::new().unwrap();
    let (driver, mut rule) = (
        start(folder.path()).unwrap(),
        samples::rule("hot", Duration::ZERO),
    );
    let endpoint = Endpoint {
        url: Url::parse("https://alerts.invalid/in").unwrap(),
        secret: None,
    };
    rule.sinks.push(Sink::webhook(endpoint));
    samples::configure(&driver, vec![rule]);
    for value in [35.0, 20.0, 36.0] {
        samples::heat(&driver, value);
    }
    save_last(&driver).await;
    folder
}

/// Checks what `write_sample` saved, and returns the id of the raised event.
#[track_caller]
fn check_sample(driver: &Arc<NodeDriver>) -> String {
    let waiting = || {
        Vec::from_iter(
            driver
                .lock()
                .sinks
                .arrears()
                .iter()
                .map(|sink| sink.to_string()),
        )
    };
    let [sink] = &waiting()[..] else {
        panic!("{:?}", waiting())
    };
    assert!(
        sink.contains("alerts.invalid") && sink.ends_with("(3 waiting, 0 dropped)"),
        "{sink}"
    );
    let state = driver.lock();
    assert_eq!((state.persistence.trouble(), state.unsaved()), (None, None));
    let node = state.node().unwrap();
    assert!(
        node.knowledge()
            .index()
            .iter()
            .any(|[.., value]| *value == leafward_engine::Value::Double(36.0))
    );
    let [raise] = &node.raised()[..] else {
        panic!("{:?}", node.raised())
    };
    raise.id().to_string()
}

#[tokio::test]
async fn what_is_saved_is_back_and_only_its_owner_can_read_it() {
    let folder = write_sample().await;
    let mode = fs::metadata(folder.path().join(FILE))
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);
    check_sample(&start(folder.path()).unwrap());
}

#[test]
fn a_file_of_format_1_is_still_read() {
    let folder = folder_with(FILE, &frozen());
    assert_eq!(
        check_sample(&start(folder.path()).unwrap()),
        "4f9f4e1fc908a7a5c63233bf85d90e54"
    );
}

#[test]
fn a_later_format_is_refused_and_left_as_it_is() {
    let folder = folder_with("state-2.redb", b"of tomorrow");
    let error = start(folder.path()).err().unwrap().to_string();
    assert!(
        error.contains("state-2.redb has format 2, from a later version"),
        "{error}"
    );
    let files = fs::read_dir(folder.path()).unwrap();
    let contents = files.map(|file| fs::read(file.unwrap().path()).unwrap());
    assert_eq!(Vec::from_iter(contents), [b"of tomorrow"]);
}

#[tokio::test]
async fn a_folder_serves_one_node_and_one_agent_at_a_time() {
    let folder = write_sample().await;
    let refusal = |path: &Path, node| Store::open(path, node).err().unwrap().to_string();
    assert!(refusal(folder.path(), "hall").ends_with("holds the state of node oven, not hall"));
    assert!(refusal(&folder.path().join(FILE), "oven").ends_with("it is a file, not a folder"));
    let first = start(folder.path()).unwrap();
    assert!(refusal(folder.path(), "oven").starts_with("another agent keeps its state in"));
    check_sample(&first);
}

#[test]
fn a_damaged_file_is_read_correctly_or_set_aside_and_reported() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let sound = fs::read(runtime.block_on(write_sample()).path().join(FILE)).unwrap();
    let mut damaged_count = 0;
    let mut is_read = |bytes: &[u8]| {
        let folder = folder_with(FILE, bytes);
        let driver = start(folder.path()).unwrap();
        let Some(trouble) = driver.lock().persistence.trouble() else {
            check_sample(&driver);
            return true;
        };
        damaged_count += 1;
        assert!(trouble.last_cause.contains("state-1.damaged"), "{trouble}");
        assert!(folder.path().join("state-1.damaged").exists());
        samples::configure(&driver, Vec::new());
        runtime.block_on(save_last(&driver));
        drop(driver);
        assert!(start(folder.path()).unwrap().lock().node().is_some());
        false
    };
    let used = Vec::from_iter((0..sound.len()).filter(|index| sound[*index] != 0));
    let read_share = leafward_mutation::check(40, (select(used), 0..8_u8), |(index, bit)| {
        let mut bytes = sound.clone();
        bytes[index] ^= 1 << bit;
        is_read(&bytes)
    });
    for length in [0, 100, 5000, sound.len() / 2] {
        is_read(&sound[..length]);
    }
    is_read(&b"not a store".repeat(999));
    assert!(damaged_count > 10, "{damaged_count}, {read_share}");
}
