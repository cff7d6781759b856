//! Remembers the layouts of a file in which each row names its own cells.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::layout::Layout;
use crate::records::Cells;

/// Bounds the size of the names in the cache.
const NAMES_MAX_BYTES: usize = 16 << 20;

/// What a layout depends on besides the names. Each format gives the numbers its own meaning.
pub(crate) type Variant = (usize, u64);

#[derive(Default)]
pub(crate) struct LayoutCache {
    known: FxHashMap<Variant, FxHashMap<Cells, Arc<Layout>>>,
    size_bytes: usize,
    current: Option<(Variant, Arc<Layout>)>,
}

impl LayoutCache {
    pub fn current(&self) -> Option<&Layout> {
        self.current.as_ref().map(|(_, layout)| &**layout)
    }

    /// Makes the layout for `names` the current one. If it is new, `find` infers it, and is told
    /// whether it is the file's first.
    pub fn select(
        &mut self,
        names: &Cells,
        variant: Variant,
        find: impl FnOnce(bool) -> Result<Layout, String>,
    ) -> Result<(), String> {
        if matches!(&self.current, Some((of, layout)) if *of == variant && layout.names == *names) {
            return Ok(());
        }
        let layout = match self.known.get(&variant).and_then(|known| known.get(names)) {
            Some(layout) => layout.clone(),
            None => {
                let layout = Arc::new(find(self.current.is_none())?);
                self.size_bytes += names.size_bytes();
                if self.size_bytes > NAMES_MAX_BYTES {
                    self.known.clear();
                    self.size_bytes = 0;
                }
                let known = self.known.entry(variant).or_default();
                known.insert(names.clone(), layout.clone());
                layout
            }
        };
        self.current = Some((variant, layout));
        Ok(())
    }
}
