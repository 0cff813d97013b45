//! Spark's SQL: its functions in every job, and its meaning of all SQL with `dialect = "spark"`.
//!
//! It is Spark 4 with its defaults, which include ANSI mode, in UTC. What is not known to give Spark's answer is
//! refused. SQL passes these steps:
//!
//! 1. [`lexer`] reads Spark's literals and names.
//! 2. [`translate`] replaces functions and operators in the syntax tree with *macros*.
//! 3. DataFusion plans the query, and so finds the types of each macro's arguments.
//! 4. [`macros`] replaces each with the SQL that [`functions`] gives for those types. That may call [`native`] functions.
//!
//! `tests/integration/spark` compares the results with PySpark's.

mod aggregates;
mod arithmetic;
pub mod differences;
mod formatting;
mod functions;
mod generic;
pub mod hints;
pub mod lexer;
pub mod macros;
pub mod native;
pub mod translate;
mod types;

/// Why an expression cannot have Spark's meaning, and what to write.
#[derive(Debug)]
struct Refusal {
    cause: String,
    remedy: String,
}

fn refuse<T>(cause: impl ToString, remedy: impl ToString) -> Result<T, Refusal> {
    Err(Refusal { cause: cause.to_string(), remedy: remedy.to_string() })
}

/// The names of Spark's functions that are translated.
pub fn function_names() -> impl Iterator<Item = &'static str> {
    functions::names().chain(aggregates::names()).chain(translate::RENAMED.iter().map(|(name, _)| *name))
}

fn text_literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_guide_names_every_function() {
        let guide = include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/../../../docs/from-spark.md"));
        let missing = Vec::from_iter(super::function_names().filter(|name| !guide.contains(&format!("`{name}`"))));
        assert_eq!(missing, [""; 0]);
    }
}
