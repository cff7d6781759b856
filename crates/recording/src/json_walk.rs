//! Yields the rows of a JSON file: its objects, and the rows in the arrays inside them.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::catalog::Matcher;
use crate::error::RecordingError;
use crate::json::{ARRAY, Members, Objects, ParsedObject};
use crate::json_arrays::ArrayTable;
use crate::json_nesting::{self, Nesting};
use crate::layout_cache::Variant;
use crate::lines::Lines;
use crate::names;
use crate::records::Cells;

/// The column that holds the name of the member in which a row stands.
pub(crate) const MEMBER_COLUMN: &str = "_member";
const DEPTH_MAX: usize = 8;
/// Each row gets a copy of the members around it, so their number and size are bounded.
const INHERITED_MAX: usize = 63;
const INHERITED_MAX_BYTES: usize = 256;
const PLAIN_SHAPES_MAX_BYTES: usize = 4 << 20;

/// A member of an object around the row.
#[derive(Clone)]
struct Inherited {
    name: Arc<str>,
    cell: Arc<str>,
    is_time: bool,
    is_sensor_key: bool,
}

/// A table whose rows are still to be read.
struct Frame {
    table: ArrayTable,
    member: String,
    is_member_a_key: bool,
    inherited: Arc<[Inherited]>,
    /// If the rows have times, an outer time is that of the export, and must not fill a gap.
    has_own_times: bool,
    depth: usize,
}

pub(crate) struct JsonWalk {
    objects: Objects,
    /// The current row's members: its own, and then those that it inherits.
    pub members: Members,
    /// The number of the row's own members, and a bit for each other one that is a sensor's key.
    pub variant: Variant,
    /// An array of the current row that is not read, although it has a sensor's key.
    pub passed_over: Option<String>,
    /// The last frame is read first.
    frames: Vec<Frame>,
    /// The names and the arrays of objects whose arrays are known to hold no readings.
    plain_shapes: FxHashMap<Cells, Vec<Vec<Option<usize>>>>,
    plain_shapes_bytes: usize,
    /// A position in the current object's text, and its line.
    counted: (usize, u64),
    entity_id: String,
}

impl JsonWalk {
    pub fn new(lines: Lines) -> Self {
        JsonWalk {
            objects: Objects::new(lines),
            members: Members::default(),
            variant: (0, 0),
            passed_over: None,
            frames: Vec::new(),
            plain_shapes: FxHashMap::default(),
            plain_shapes_bytes: 0,
            counted: (0, 0),
            entity_id: String::new(),
        }
    }

    pub fn lines(&self) -> &Lines {
        &self.objects.lines
    }

    /// Fills `cells` and `self.members` from the next row. Returns `None` at the end of the file.
    pub fn read(
        &mut self,
        cells: &mut Cells,
        matcher: &Matcher<'_>,
    ) -> Result<Option<ParsedObject>, RecordingError> {
        loop {
            self.passed_over = None;
            let Some(mut frame) = self.frames.pop() else {
                let Some((line, parsed)) = self.objects.read(&mut self.members, cells)? else {
                    return Ok(None);
                };
                self.counted = (0, line);
                let range = 0..self.objects.text().len();
                if parsed.is_ok() && !self.open_arrays(range, cells, None, matcher) {
                    continue;
                }
                self.restore_entity_id(cells);
                self.variant = (cells.len(), 0);
                return Ok(Some((line, parsed)));
            };
            let text = self.objects.text();
            let Some((range, parsed)) = frame.table.read(text, &mut self.members, cells) else {
                continue;
            };
            let line = self.line_at(range.start);
            let is_object = self.objects.text()[range.clone()].starts_with('{')
                && matches!(frame.table, ArrayTable::Rows { .. });
            let position = self.frames.len();
            let is_row = parsed.is_err()
                || !is_object
                || self.open_arrays(range, cells, Some(&frame), matcher);
            self.inherit(&frame, cells);
            self.frames.insert(position, frame);
            if is_row {
                return Ok(Some((line, parsed)));
            }
        }
    }

    fn line_at(&mut self, position: usize) -> u64 {
        let (counted, line) = self.counted;
        let between = &self.objects.text().as_bytes()[counted.min(position)..counted.max(position)];
        let count = memchr::memchr_iter(b'\n', between).count() as u64;
        let line = if position < counted {
            line - count
        } else {
            line + count
        };
        self.counted = (position, line);
        line
    }

    /// Queues the tables in the object just read. Returns whether the object is a row itself.
    fn open_arrays(
        &mut self,
        range: Range<usize>,
        cells: &Cells,
        parent: Option<&Frame>,
        matcher: &Matcher<'_>,
    ) -> bool {
        let depth = parent.map_or(0, |parent| parent.depth) + 1;
        if self.members.arrays.iter().all(Option::is_none) || depth > DEPTH_MAX {
            return true;
        }
        let Members { names, arrays, .. } = &self.members;
        if self
            .plain_shapes
            .get(names)
            .is_some_and(|known| known.contains(arrays))
        {
            return true;
        }
        let inherits_time = parent.is_some_and(|parent| parent.inherited().any(|one| one.is_time));
        let (text, object) = (self.objects.text(), (&self.members, cells));
        let nesting = Nesting::of(text, range, object, inherits_time, matcher);
        if nesting.is_always_plain && self.plain_shapes_bytes < PLAIN_SHAPES_MAX_BYTES {
            self.plain_shapes_bytes += names.size_bytes();
            let known = self.plain_shapes.entry(names.clone()).or_default();
            known.push(arrays.clone());
        }
        self.passed_over = nesting.passed_over;
        if nesting.tables.is_empty() {
            return true;
        }
        let inherited = self.bequest(cells, parent, matcher);
        let frames = nesting.tables.into_iter().rev().map(|inner| Frame {
            table: inner.table,
            is_member_a_key: matcher.matches(&inner.member),
            member: inner.member.chars().take(INHERITED_MAX_BYTES).collect(),
            inherited: inherited.clone(),
            has_own_times: inner.has_own_times,
            depth,
        });
        self.frames.extend(frames);
        nesting.is_row
    }

    /// Returns the members that the rows inside the object just read will inherit.
    fn bequest(
        &self,
        cells: &Cells,
        parent: Option<&Frame>,
        matcher: &Matcher<'_>,
    ) -> Arc<[Inherited]> {
        let own = self.members.names.iter().zip(cells.iter());
        let own = own
            .filter(|(name, cell)| *cell != ARRAY && name.len() + cell.len() <= INHERITED_MAX_BYTES)
            .map(|(name, cell)| Inherited {
                name: name.into(),
                cell: cell.into(),
                is_time: json_nesting::is_time(name, cell),
                is_sensor_key: matcher.matches(cell),
            });
        let mut all: Vec<_> = own.take(INHERITED_MAX).collect();
        let has_time = all.iter().any(|one| one.is_time);
        let outer = parent.into_iter().flat_map(Frame::inherited);
        for one in outer.filter(|one| !(has_time && one.is_time)) {
            let name = distinct(&one.name, all.iter().map(|other| &*other.name)).into();
            all.push(Inherited {
                name,
                ..one.clone()
            });
        }
        all.truncate(INHERITED_MAX);
        all.into()
    }

    fn inherit(&mut self, frame: &Frame, cells: &mut Cells) {
        let own_width = cells.len();
        let mut key_bits = u64::from(frame.is_member_a_key);
        self.members.push(MEMBER_COLUMN, &frame.member, cells);
        for (index, one) in frame.inherited().enumerate() {
            key_bits |= u64::from(one.is_sensor_key) << (index + 1);
            let name = distinct(&one.name, self.members.names.iter().take(own_width));
            self.members.push(&name, &one.cell, cells);
        }
        self.variant = (own_width, key_bits);
    }

    /// Home Assistant's minimal history names the entity only in the first of its states.
    fn restore_entity_id(&mut self, cells: &mut Cells) {
        let names = &self.members.names;
        if names.get(0) == "entity_id" {
            cells.get(0).clone_into(&mut self.entity_id);
        } else if !self.entity_id.is_empty() && names.iter().eq(["state", "last_changed"]) {
            self.members.push("entity_id", &self.entity_id, cells);
        }
    }
}

impl Frame {
    fn inherited(&self) -> impl Iterator<Item = &Inherited> {
        let all = self.inherited.iter();
        all.filter(|one| !(self.has_own_times && one.is_time))
    }
}

/// Returns the name of an outer member, with a prefix if an inner member has the same one.
fn distinct<'a, 'b>(
    name: &'a str,
    mut inner: impl Iterator<Item = &'b str>,
) -> std::borrow::Cow<'a, str> {
    if inner.any(|other| other == name) {
        format!("{}.{name}", names::PARENT).into()
    } else {
        name.into()
    }
}
