//! Lets a name that has capitals be written without quotes, in any letter case.
//!
//! DataFusion folds unquoted names to lower case, and then does not find a column `Price`. So its folding is off, and
//! each unquoted word gets the spelling of the name that it matches instead.

use std::collections::HashMap;

use arrow::datatypes::{DataType, FieldRef};

#[derive(Debug, Clone, Default)]
pub struct Spellings {
    /// The known spellings of each name, by its lower case.
    known: HashMap<String, Vec<String>>,
    /// The names of the fields that are nested in columns.
    fields: Vec<String>,
}

impl Spellings {
    pub fn new<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let mut spellings = Self::default();
        for name in names {
            let known = spellings.known.entry(name.to_lowercase()).or_default();
            if !known.iter().any(|spelling| spelling == name) {
                known.push(name.to_owned());
            }
        }
        spellings
    }

    /// Those of these columns, and then of the fields that are nested in them.
    pub fn of_columns<'a>(columns: impl IntoIterator<Item = &'a FieldRef> + Clone) -> Self {
        let mut nested = Vec::new();
        columns.clone().into_iter().for_each(|column| add_nested_names(column.data_type(), &mut nested));
        let fields = nested.iter().map(|name| name.to_string()).collect();
        Self { fields, ..Self::new(columns.into_iter().map(|column| column.name().as_str())).with_fallback(nested) }
    }

    pub fn is_field(&self, name: &str) -> bool {
        self.fields.iter().any(|field| field == name)
    }

    /// Adds those of the names that have no spelling yet.
    pub fn with_fallback<'a>(mut self, names: impl IntoIterator<Item = &'a str>) -> Self {
        for name in names {
            self.known.entry(name.to_lowercase()).or_insert_with(|| vec![name.to_owned()]);
        }
        self
    }

    /// Where several names differ only in case, a word must match one exactly, or it is folded as usual.
    pub fn spell(&self, word: &str) -> String {
        let lower = word.to_lowercase();
        match self.known.get(&lower).map(Vec::as_slice) {
            Some([only]) => only.clone(),
            Some(several) if several.iter().any(|spelling| spelling == word) => word.to_owned(),
            _ => lower,
        }
    }
}

fn add_nested_names<'a>(data_type: &'a DataType, names: &mut Vec<&'a str>) {
    match data_type {
        DataType::List(item) => add_nested_names(item.data_type(), names),
        DataType::Struct(fields) => fields.iter().for_each(|field| {
            names.push(field.name());
            add_nested_names(field.data_type(), names);
        }),
        _ => {}
    }
}
