//! Confines a panic to the query or the rule that caused it.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::printable;

thread_local! {
    static IS_CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// A panic that [`contain`] has caught, with its message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a bug in Leafward stopped it: {0}")]
pub struct Panic(String);

/// Runs `work`, and turns a panic into an error.
///
/// After an error, the caller must discard whatever `work` was changing. A lock that is taken
/// outside `work` is not poisoned.
pub fn contain<T>(work: impl FnOnce() -> T) -> Result<T, Panic> {
    const MESSAGE_MAX_CHARS: usize = 300;
    let was_contained = IS_CONTAINED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    IS_CONTAINED.set(was_contained);
    outcome.map_err(|payload| {
        let formatted = payload.downcast_ref::<String>().map(String::as_str);
        let message = formatted.or_else(|| payload.downcast_ref::<&str>().copied());
        let start = message.unwrap_or("no message").chars();
        Panic(printable(&String::from_iter(start.take(MESSAGE_MAX_CHARS))))
    })
}

/// Whether a panic on this thread would be caught by [`contain`]. A panic hook that ends the
/// process must ask this first.
pub fn is_contained() -> bool {
    IS_CONTAINED.get()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error_and_the_outer_work_stays_contained() {
        let outer = contain(|| {
            let inner = contain(|| -> u8 { panic!("row {} is\nshort", 2 + 1) });
            (inner, is_contained())
        });
        assert_eq!(outer, Ok((Err(Panic(r"row 3 is\nshort".into())), true)));
        assert!(!is_contained());
    }
}
