//! DataFusion's physical filter pushdown finds columns by their bare names, and so takes one side of a join for the
//! other.
//!
//! Above an outer join of filtered inputs, it can push `WHERE x.id > y.n OR y.n = 1` down to `y`, and read `y.id` for
//! `x.id`. We remove the rule. Nothing is lost: the logical optimizer has pushed filters down already, and our scans
//! accept none.

use std::sync::Arc;

use datafusion::physical_optimizer::PhysicalOptimizerRule;

pub fn remove_rules(rules: &mut Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>) {
    rules.retain(|rule| !rule.name().starts_with("FilterPushdown"));
}
