//! `coordinator init`: infers a job file from data.
//!
//! [`layout`] groups the files into sources and finds their partitions, [`sample`] reads rows as text, [`types`] and
//! [`keys`] infer column types and keys from those, and [`render`] writes the file. What is certain enough goes into
//! the job; a guess about what the data means becomes a comment.

mod dates;
mod delta;
mod keys;
mod layout;
mod nested;
mod numbers;
mod render;
mod sample;
mod sensitive;
mod suggestions;
mod types;

use thresher_base::parse::number::DecimalMark;
use thresher_base::{Error, Location, Result};
use thresher_job::{Job, JobFile, Overrides};
use thresher_sql::Program;

use self::keys::InferredKey;
use self::layout::{FileGroup, FolderScheme};
use self::types::InferredColumn;

/// A source as it will be declared.
struct InferredSource {
    group: FileGroup,
    /// The rows in the sample, without the malformed records.
    rows: usize,
    malformed: usize,
    columns: Vec<InferredColumn>,
    decimal: Option<DecimalMark>,
    /// The names of its partition columns.
    partition_by: Vec<String>,
    key: Option<InferredKey>,
}

pub struct InferredJob {
    pub text: String,
    pub warnings: Vec<String>,
}

pub fn infer_job(data: &Location) -> Result<InferredJob> {
    let working_folder = Location::from_argument("")?;
    let output = if data.relative_to(&working_folder.join("output")).is_some() { "results" } else { "output" };
    let layout = layout::detect(data, &working_folder.join(output))?;
    let sources = layout.groups.into_iter().map(infer_source).collect::<Result<Vec<_>>>()?;
    let text = render::job(&layout.name, &layout.input, output, &sources);

    let valid = Job::parse(
        JobFile::received("the job".into(), working_folder, text.clone(), Default::default())?,
        &Overrides::default(),
    )
    .and_then(|job| Program::compile(&job));
    valid.map_err(|error| Error::internal(format!("the job that was inferred from {data} is not valid: {error}")))?;
    Ok(InferredJob { text, warnings: layout.warnings })
}

fn infer_source(group: FileGroup) -> Result<InferredSource> {
    let sample = sample::read(&group)?;
    let decimal = numbers::decimal_mark(&sample.fields, sample.has_semicolons);
    let columns: Vec<InferredColumn> =
        sample.fields.into_iter().map(|field| types::infer_column(field, decimal)).collect();
    let partition_by = match &group.folders {
        FolderScheme::Dates => date_column_names(&columns),
        FolderScheme::Named(names) => {
            columns[..names.len()].iter().map(|inferred| inferred.column.name.clone()).collect()
        }
    };
    if columns.len() == group.folders.named().len() {
        let cause = "it has no field";
        return Err(Error::input(
            &group.files[0].file.location,
            cause,
            "each record must be an object with at least one key",
        ));
    }
    let key = keys::infer_key(&columns[group.folders.named().len()..], &sample.partitions);
    Ok(InferredSource {
        group,
        rows: sample.partitions.len(),
        malformed: sample.malformed,
        columns,
        decimal,
        partition_by,
        key,
    })
}

/// `year`, `month` and `day`, prefixed with `folder_` as often as it takes to differ from the data's own columns.
fn date_column_names(columns: &[InferredColumn]) -> Vec<String> {
    let mut names = ["year", "month", "day"].map(String::from);
    while columns.iter().any(|inferred| names.contains(&inferred.column.name)) {
        names = names.map(|name| format!("folder_{name}"));
    }
    names.into()
}

/// At most `max_items` items, evenly spread from the first to the last.
fn evenly_spaced<T>(items: &[T], max_items: usize) -> Vec<&T> {
    match items.len() {
        length if length <= max_items => items.iter().collect(),
        length => (0..max_items).map(|step| &items[step * (length - 1) / (max_items - 1).max(1)]).collect(),
    }
}

/// Turns `dueDate` or `Due Date` into `due_date`, which needs no quotes in SQL. A name that would not start with a
/// letter gets `fallback_prefix`, and one that is in `taken` gets a number. The result is added to `taken`.
fn unique_snake_case(original: &str, fallback_prefix: &str, taken: &mut Vec<String>) -> String {
    let mut name = String::new();
    let mut previous = ' ';
    for c in original.chars().take(100) {
        if c.is_alphanumeric() {
            if !name.is_empty() && (!previous.is_alphanumeric() || (previous.is_lowercase() && c.is_uppercase())) {
                name.push('_');
            }
            name.extend(c.to_lowercase().filter(|c| c.is_alphanumeric()));
        }
        previous = c;
    }
    name.truncate(name.floor_char_boundary(120));
    if !name.starts_with(char::is_alphabetic) {
        name = format!("{fallback_prefix}_{name}").trim_end_matches('_').to_owned();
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
    fn names_become_snake_case_and_distinct() {
        let mut taken = Vec::new();
        let original = ["dueDate", "Due Date", "_id.$oid", "2024", "%", "Größe (m²)", "URL"];
        let expected = ["due_date", "due_date_2", "id_oid", "column_2024", "column", "größe_m²", "url"];
        assert_eq!(original.map(|name| unique_snake_case(name, "column", &mut taken)), expected);
    }
}
