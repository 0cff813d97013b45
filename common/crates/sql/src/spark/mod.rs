//! Spark's SQL: its functions in every job, and its meaning of all SQL with `dialect = "spark"`.
//!
//! It is Spark 4 with its defaults, which include ANSI mode, in UTC. What is not known to give Spark's answer is
//! refused. SQL passes these steps:
//!
//! 1. [`lexer`] reads Spark's literals and names.
//! 2. `spark_syntax.rs` replaces functions and operators in the syntax tree with *macros*.
//! 3. DataFusion plans the query, and so finds the types of each macro's arguments.
//! 4. `spark_macros.rs` replaces each with the SQL that [`functions`] gives for those types. That may call [`native`] functions.
//!
//! `tests/integration/spark` compares the results with PySpark's.

mod arithmetic;
pub mod differences;
mod formatting;
pub mod functions;
mod generic;
pub mod hints;
pub mod lexer;
pub mod native;
pub mod types;

/// Why an expression cannot have Spark's meaning, and what to write.
#[derive(Debug)]
pub struct Refusal {
    pub cause: String,
    pub remedy: String,
}

fn refuse<T>(cause: impl ToString, remedy: impl ToString) -> Result<T, Refusal> {
    Err(Refusal { cause: cause.to_string(), remedy: remedy.to_string() })
}

/// What the name of a macro starts with.
pub const MACRO_PREFIX: &str = "spark:";

pub fn is_macro(name: &str) -> bool {
    name.starts_with(MACRO_PREFIX)
}
