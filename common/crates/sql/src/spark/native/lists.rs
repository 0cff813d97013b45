//! Positions in lists, for DataFusion's functions, which count from 1 and take what is out of range for null.

use super::{Definition, invalid, ok};

pub(super) const ALL: &[Definition] = &[
    ("index", "ii>i", |row| match (row.int(0), row.int(1)) {
        (index, length) if (0..length).contains(&index) => ok(index + 1),
        (index, length) => {
            invalid(format!("the index {index} is out of range for {length} elements; `get` gives null"))
        }
    }),
    ("position", "iib>i", |row| match (row.int(0), row.int(1)) {
        (0, _) => invalid("the elements of `element_at` are counted from 1"),
        (position, length) if row.boolean(2) && position.unsigned_abs() > length as u64 => invalid(format!(
            "the position {position} is out of range for {length} elements; `try_element_at` gives null"
        )),
        (position, _) => ok(position),
    }),
    ("slice_start", "iii>i", |row| match (row.int(0), row.int(1), row.int(2)) {
        (0, ..) | (_, ..0, _) => invalid("`slice` needs a start other than 0, and a length that is not negative"),
        // Past the end, the slice is empty.
        (start, count, length) if count == 0 || start < -length => ok(length + 2),
        (start @ ..0, _, length) => ok(length + start + 1),
        (start, ..) => ok(start),
    }),
    ("sequence_step", "iii>i", |row| match (row.int(1).cmp(&row.int(0)), row.int(2)) {
        (std::cmp::Ordering::Equal, _) => ok(1_i64),
        (direction, step) if direction == step.cmp(&0) => ok(step),
        (_, step) => invalid(format!("a `sequence` with the step {step} never reaches its end")),
    }),
];
