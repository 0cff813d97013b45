//! Fits a job file to data.
//!
//! [`layout`] sorts the files into sources and finds their partitions, [`sample`] reads rows as text, [`types`] and
//! [`keys`] draw conclusions from them, and [`text`] writes the file. What is certain enough goes into the job;
//! what is a guess about meaning becomes a comment.

mod keys;
mod layout;
mod sample;
mod suggestions;
mod text;
mod types;

use thresher_base::parse::number::DecimalMark;
use thresher_base::{Error, Location, Result};
use thresher_job::{Job, JobFile, Overrides};
use thresher_sql::Program;

use self::keys::Key;
use self::layout::{Folders, Group};
use self::types::Fitted;

/// A source as it will be declared.
struct Draft {
    group: Group,
    rows: usize,
    malformed: usize,
    columns: Vec<Fitted>,
    /// Fields that no column type can hold.
    nested: Vec<String>,
    missing: Vec<String>,
    decimal: Option<DecimalMark>,
    /// The names of its partition columns.
    partition_by: Vec<String>,
    key: Option<Key>,
}

pub struct Fit {
    pub text: String,
    pub warnings: Vec<String>,
}

pub fn fit(data: &Location) -> Result<Fit> {
    let working = Location::from_argument("")?;
    let output = if data.below(&working.join("output")).is_some() { "results" } else { "output" };
    let layout = layout::survey(data, &working.join(output))?;
    let drafts = layout.groups.into_iter().map(draft).collect::<Result<Vec<_>>>()?;
    let text = text::job(&layout.name, &layout.input, output, &drafts);

    let valid = Job::parse(JobFile::received("the job".into(), working, text.clone())?, &Overrides::default())
        .and_then(|job| futures::executor::block_on(Program::compile(&job)));
    valid.map_err(|error| Error::internal(format!("the job that was fitted to {data} is not valid: {error}")))?;
    Ok(Fit { text, warnings: layout.warnings })
}

fn draft(group: Group) -> Result<Draft> {
    let mut sample = sample::read(&group)?;
    let missing = types::take_markers(&mut sample.fields);
    let decimal = types::decimal_mark(&sample.fields, sample.has_semicolons);
    let columns: Vec<Fitted> = sample.fields.into_iter().map(|field| types::fit(field, decimal)).collect();
    let partition_by = match &group.folders {
        Folders::Dates => {
            let is_free = |name: &&str| columns.iter().all(|fitted| fitted.column.name != *name);
            let mut prefixes = (0..).map(|count| "folder_".repeat(count));
            let names = |prefix: &String| ["year", "month", "day"].map(|name| format!("{prefix}{name}"));
            let prefix = prefixes.find(|prefix| names(prefix).iter().all(|name| is_free(&name.as_str())));
            names(&prefix.unwrap_or_default()).into()
        }
        Folders::Named(names) => columns[..names.len()].iter().map(|fitted| fitted.column.name.clone()).collect(),
    };
    if columns.len() == group.folders.named().len() {
        let cause = "it has no field that a column can hold";
        return Err(Error::input(
            &group.files[0].file.location,
            cause,
            "each record must be an object with plain values",
        ));
    }
    let key = keys::likely(&columns[group.folders.named().len()..], &sample.partitions);
    let (rows, malformed, nested) = (sample.partitions.len(), sample.malformed, sample.nested);
    Ok(Draft { group, rows, malformed, columns, nested, missing, decimal, partition_by, key })
}

/// At most `most` items, evenly spread from the first to the last.
fn spread<T>(items: &[T], most: usize) -> Vec<&T> {
    match items.len() {
        length if length <= most => items.iter().collect(),
        length => (0..most).map(|step| &items[step * (length - 1) / (most - 1).max(1)]).collect(),
    }
}

/// `dueDate` and `Due Date` as `due_date`, which SQL takes without quotes. It is not among `taken`, and is added.
fn plain_name(written: &str, instead: &str, taken: &mut Vec<String>) -> String {
    let mut name = String::new();
    let mut last = ' ';
    for c in written.chars().take(100) {
        if c.is_alphanumeric() {
            if !name.is_empty() && (!last.is_alphanumeric() || (last.is_lowercase() && c.is_uppercase())) {
                name.push('_');
            }
            name.extend(c.to_lowercase().filter(|c| c.is_alphanumeric()));
        }
        last = c;
    }
    name.truncate(name.floor_char_boundary(120));
    if !name.starts_with(char::is_alphabetic) {
        name = format!("{instead}_{name}").trim_end_matches('_').to_owned();
    }
    let mut numbered = [name.clone()].into_iter().chain((2..).map(|number| format!("{name}_{number}")));
    let name = numbered.find(|name| !taken.contains(name)).unwrap_or_default();
    taken.push(name.clone());
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_become_plain_and_distinct() {
        let mut taken = Vec::new();
        let written = ["cookTime", "Cook Time", "_id.$oid", "2024", "%", "Größe (m²)", "URL"];
        let expected = ["cook_time", "cook_time_2", "id_oid", "column_2024", "column", "größe_m²", "url"];
        assert_eq!(written.map(|name| plain_name(name, "column", &mut taken)), expected);
    }
}
