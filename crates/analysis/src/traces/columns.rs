//! Infers the roles of a table's columns from its header.

const TIME: [&str; 3] = ["t", "time", "timestamp"];
const ROW_NUMBER: [&str; 4] = ["", "index", "row", "unnamed0"];
const NODE: [&str; 7] = [
    "id",
    "node",
    "nodeid",
    "name",
    "host",
    "vehicle",
    "vehicleid",
];
const ENDS: [[&str; 2]; 10] = [
    ["i", "j"],
    ["source", "target"],
    ["src", "dst"],
    ["from", "to"],
    ["id1", "id2"],
    ["node1", "node2"],
    ["nodea", "nodeb"],
    ["usera", "userb"],
    ["u", "v"],
    ["a", "b"],
];
const GROUPS: [[&str; 2]; 6] = [
    ["ci", "cj"],
    ["si", "sj"],
    ["groupi", "groupj"],
    ["group1", "group2"],
    ["groupa", "groupb"],
    ["sourcegroup", "targetgroup"],
];

pub(super) struct Columns {
    /// The indexes of the columns to read, in the order that the readers expect.
    pub order: Vec<usize>,
    /// The number of columns in the header.
    pub count: usize,
    pub are_positions: bool,
    /// The names of the two columns that follow the time, if the header does not identify the ends
    /// of a link.
    pub unknown_names: Option<[String; 2]>,
}

impl Columns {
    /// Returns `None` if no column is a time. For the ONE's events, the time moves to the front and
    /// the other columns keep their order.
    pub fn of(header: &[&str], are_events: bool) -> Option<Columns> {
        let names: Vec<String> = header.iter().map(|name| plain(name)).collect();
        let column = |wanted: &str| names.iter().position(|name| name == wanted);
        let first_of = |wanted: &[&str]| wanted.iter().find_map(|name| column(name));
        let pair = |[one, other]: &[&str; 2]| Some([column(one)?, column(other)?]);
        let has = |word: &str| names.iter().position(|name| name.contains(word));
        let is_near = |name: &String| name.contains("time") && !name.contains("date");
        let time = first_of(&TIME).or_else(|| names.iter().position(is_near));
        let mut order = vec![time.or_else(|| has("date"))?];

        let position = first_of(&NODE).zip(pair(&["x", "y"]));
        let ends = ENDS.iter().find_map(pair).filter(|_| !are_events);
        if let Some((node, [x, y])) = position {
            order.extend([node, x, y]);
        } else {
            if let Some(ends) = ends {
                order.extend(ends);
                order.extend(GROUPS.iter().find_map(pair).into_iter().flatten());
            }
            let first = usize::from(ROW_NUMBER.contains(&names[0].as_str()));
            let rest =
                Vec::from_iter((first..names.len()).filter(|column| !order.contains(column)));
            order.extend(rest);
        }
        let unknown_names = match order[..] {
            [_, one, other, ..] if ends.is_none() => Some([one, other].map(|p| header[p].into())),
            _ => None,
        };
        Some(Columns {
            unknown_names,
            order,
            count: names.len(),
            are_positions: position.is_some(),
        })
    }
}

/// Converts a column's name to lower case, and drops a bracketed unit, spaces and punctuation.
fn plain(name: &str) -> String {
    let name = name.split(['(', '[']).next().unwrap_or_default();
    let letters = name.chars().filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase).collect()
}
