//! DataFusion's optimizer replaces a match against the pattern `.*` with `IS NOT NULL`.
//!
//! `note ~ '.*'` is then false for a null `note`, where it should be null. We replace the pattern with `.?`, which also
//! matches every text, and which the optimizer leaves alone.

use datafusion::logical_expr::{Expr, lit};

pub fn replace_pattern(pattern: &mut Expr) {
    if pattern.as_literal().and_then(|value| value.try_as_str()?) == Some(".*") {
        *pattern = lit(".?");
    }
}
