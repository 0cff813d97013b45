//! Finds which partitions of its inputs each partition of a table needs, where they are not simply the same.
//!
//! The proof rewrites the table's partition columns, from the root down, as values of an input's rows. A run computes
//! those for each input partition, and so learns which of the table's it *reaches*. Below a window or a join over a range
//! of days, a partition also needs the rows that lie *near* the days of its own.
//!
//! The invariant for each node is this: over any input that includes the needed partitions, the node gives the same rows
//! with the wanted values as over all input. It may give other rows too, even wrong ones, and the writer skips those.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, ExprSchemable, Join, LogicalPlan, Window, cast};

use super::Catalog;
use super::Target;
use super::days::{self, Days, is_time};
use super::rows::{driving_sides, has_subquery, keys_from, lower, replace_columns};
use super::subplan::{Subplan, column};
use crate::session::planning_session;

/// One place at which a table's plan reads an input by partition.
#[derive(Debug, Clone)]
pub struct TracedRead {
    pub input: String,
    pub role: Role,
    /// It gives a partition's values, and then each distinct combination of values that its rows have.
    pub rows: Subplan,
    /// The same values over the partition columns, with the schema of those, if they are made of nothing else.
    of_partition: Option<(Vec<Expr>, SchemaRef)>,
    /// Whether any value is made of a partition column, a date or a time.
    pub(super) follows_time: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    /// Its values are those of a partition of the table, and then that partition's days.
    Reaches,
    /// Its value is a day. A partition of the table needs it if it lies this many days after one of its own.
    Near(Days),
}

impl TracedRead {
    /// Its values for each of these partitions, if no row has to be read for them.
    pub fn of_partitions(&self, partitions: &[Vec<Option<String>>]) -> Option<Vec<ArrayRef>> {
        let (values, schema) = self.of_partition.as_ref()?;
        let strict = CastOptions { safe: false, ..CastOptions::default() };
        let columns = schema.fields().iter().enumerate().map(|(position, field)| {
            let texts = StringArray::from_iter(partitions.iter().map(|values| values.get(position)?.as_deref()));
            cast_with_options(&texts, field.data_type(), &strict).ok()
        });
        let batch = RecordBatch::try_new(Arc::clone(schema), columns.collect::<Option<_>>()?).ok()?;
        let schema = DFSchema::try_from(Arc::clone(schema)).ok()?;
        let evaluate = |value: &Expr| {
            let value = planning_session().create_physical_expr(value.clone(), &schema).ok()?;
            value.evaluate(&batch).ok()?.into_array(partitions.len()).ok()
        };
        values.iter().map(evaluate).collect()
    }
}

/// The rows of a node that are wanted, by their values.
#[derive(Clone)]
struct Wanted {
    role: Role,
    values: Vec<Expr>,
    /// How many of the values name a partition. The others are times.
    naming: usize,
}

impl Wanted {
    fn with_values(&self, values: Vec<Expr>) -> Self {
        Self { values, ..*self }
    }

    /// These rows with `time` as one of their days, and the rows whose `other` lies `within` days of that.
    fn and_near(&self, time: Expr, other: Expr, within: Days) -> Option<(Self, Self)> {
        let near = |within| Self { role: Role::Near(within), values: vec![other], naming: 0 };
        match self.role {
            Role::Reaches if self.values[self.naming..].contains(&time) => Some((self.clone(), near(within))),
            Role::Reaches => Some((self.with_values([&self.values[..], &[time]].concat()), near(within))),
            Role::Near(own) => (self.values == [time]).then(|| (self.clone(), near(own + within))),
        }
    }
}

/// What a subplan reads: by partition, and whole.
#[derive(Default)]
struct Reads<'a> {
    traced: Vec<TracedRead>,
    whole: Vec<&'a String>,
}

impl Reads<'_> {
    fn and(mut self, other: Self) -> Self {
        self.traced.extend(other.traced);
        self.whole.extend(other.whole);
        self
    }
}

/// The error says what prevents the proof.
type Proof<T> = Result<T, String>;

pub(super) fn trace(plan: &LogicalPlan, table: &Target, catalog: Catalog) -> Proof<Vec<TracedRead>> {
    let mut values = Vec::new();
    for &index in table.partition_columns {
        let (value, field) = (Expr::from(plan.schema().qualified_field(index)), table.schema.field(index));
        // Zero and minus zero are equal in SQL, but name two folders.
        if field.data_type().is_floating() {
            return Err(format!("`{}` is a floating-point column", field.name()));
        }
        values.push(value.cast_to(field.data_type(), plan.schema()).map_err(|error| error.to_string())?);
    }
    let Reads { mut traced, whole } =
        Tracer(catalog).trace(plan, &Wanted { role: Role::Reaches, naming: values.len(), values })?;
    if let Some(read) = traced.iter().find(|read| read.role == Role::Reaches && whole.contains(&&read.input)) {
        return Err(format!("each partition also needs all of `{}`", read.input));
    }
    traced.retain(|read| !whole.contains(&&read.input));
    Ok(traced)
}

struct Tracer<'a>(Catalog<'a>);

impl<'a> Tracer<'a> {
    fn trace(&self, plan: &LogicalPlan, wanted: &Wanted) -> Proof<Reads<'a>> {
        if let Some(read) = self.read(plan, wanted) {
            return Ok(Reads { traced: vec![read], whole: Vec::new() });
        }
        let lowered = |side: usize, obstacle: &str| {
            lower(&wanted.values, plan, side).map(|values| wanted.with_values(values)).ok_or(obstacle.to_owned())
        };
        match plan {
            _ if has_subquery(plan) => Err("it has a subquery that does not become a join".into()),
            LogicalPlan::TableScan(scan) => {
                Err(format!("its partition columns come from `{}`, which has no partitions", scan.table_name.table()))
            }
            LogicalPlan::Limit(_) => Err("it has a LIMIT or an OFFSET".into()),
            LogicalPlan::Sort(sort) if sort.fetch.is_some() => Err("it has a LIMIT or an OFFSET".into()),
            LogicalPlan::RecursiveQuery(_) => Err("it has a recursive query".into()),
            LogicalPlan::Window(window) => {
                self.window(window, lowered(0, "a partition column comes from a window function")?)
            }
            LogicalPlan::Join(join) => self.join(plan, join, wanted),
            LogicalPlan::Aggregate(node) => {
                self.trace(&node.input, &lowered(0, "a partition column is not made of the keys of a plain GROUP BY")?)
            }
            LogicalPlan::Unnest(node) => {
                self.trace(&node.input, &lowered(0, "a partition column comes from `unnest` after a join")?)
            }
            _ if plan.inputs().is_empty() => Err("its partition columns come from no source or table".into()),
            _ => plan.inputs().into_iter().enumerate().try_fold(Reads::default(), |reads, (side, input)| {
                Ok(reads.and(self.trace(input, &lowered(side, "it has an operator that the proof does not know")?)?))
            }),
        }
    }

    /// For rows that make no partition of the table by themselves, so that to read all of them is always right.
    fn trace_or_whole(&self, plan: &LogicalPlan, wanted: Option<Wanted>) -> Reads<'a> {
        wanted
            .and_then(|wanted| self.trace(plan, &wanted).ok())
            .unwrap_or_else(|| Reads { traced: Vec::new(), whole: self.0.scans(plan) })
    }

    /// `None` unless the plan only filters, unnests and computes the rows of one input.
    fn read(&self, plan: &LogicalPlan, wanted: &Wanted) -> Option<TracedRead> {
        let carrying = self.0.carry(plan, false, &|_| true)?;
        let (naming, times) = wanted.values.split_at(wanted.naming);
        let values =
            Vec::from_iter(naming.iter().cloned().chain(times.iter().map(|time| cast(time.clone(), DataType::Date32))));
        let (name, input) = self.0.inputs.iter().find(|(name, _)| name == carrying.input)?;
        let partition = Arc::new(input.schema.project(&input.partition_columns).ok()?);

        let (mut node, mut at_scan) = (plan, Some(values.clone()));
        while let Some(input) = node.inputs().first() {
            (at_scan, node) = (at_scan.and_then(|values| lower(&values, node, 0)), input);
        }
        let is_temporal = |name: &str| {
            partition.index_of(name).is_ok()
                || input.schema.field_with_name(name).is_ok_and(|field| is_time(field.data_type()))
        };
        let follows_time = at_scan.iter().flatten().flat_map(Expr::column_refs).any(|own| is_temporal(&own.name))
            || values.iter().any(|value| value.get_type(plan.schema()).is_ok_and(|own| is_time(&own)));
        let of_partition = at_scan.and_then(|values| {
            replace_columns(&values, |own| partition.index_of(&own.name).ok().map(|_| column(&own.name)))
        });
        Some(TracedRead {
            input: name.clone(),
            role: wanted.role,
            rows: carrying.distinct(&values)?,
            of_partition: of_partition.map(|values| (values, partition)),
            follows_time,
        })
    }

    fn window(&self, window: &Window, mut wanted: Wanted) -> Proof<Reads<'a>> {
        let (mut reads, given) = (Reads::default(), wanted.clone());
        // The days of a partition are noted, and do not choose its rows.
        let choosing = if given.role == Role::Reaches { &given.values[..given.naming] } else { &given.values[..] };
        for function in &window.window_expr {
            let Expr::WindowFunction(call) = function.clone().unalias_nested().data else {
                return Err("it has a window that the proof does not know".into());
            };
            let keys = &call.params.partition_by;
            let is_made_of_keys = |value: &Expr| {
                keys.contains(value)
                    || value.column_refs().into_iter().all(|own| keys.contains(&Expr::Column(own.clone())))
            };
            if choosing.iter().all(is_made_of_keys) {
                continue;
            }
            let obstacle = || {
                format!(
                    "the window function `{}` is neither within the partition columns nor an aggregate over a RANGE of days",
                    call.fun.name().trim_start_matches("thresher_").trim_start_matches("window_")
                )
            };
            let (time, within) = days::of_frame(&call, window.input.schema()).ok_or_else(obstacle)?;
            let near;
            (wanted, near) = wanted.and_near(time.clone(), time, within).ok_or_else(obstacle)?;
            reads = reads.and(self.trace(&window.input, &near)?);
        }
        Ok(self.trace(&window.input, &wanted)?.and(reads))
    }

    fn join(&self, plan: &LogicalPlan, join: &Join, wanted: &Wanted) -> Proof<Reads<'a>> {
        let sides = [&*join.left, &*join.right];
        let mut obstacle =
            "its partition columns come from both sides of a join, or from one that may be null".to_owned();
        for &side in driving_sides(join) {
            let Some(own) = lower(&wanted.values, plan, side).map(|values| wanted.with_values(values)) else {
                continue;
            };
            let (this, other) = (sides[side], sides[1 - side]);
            let equal = |name: &datafusion::common::Column| {
                let mut keys = keys_from(join, side)
                    .filter(|(key, _)| key.get_type(this.schema()).is_ok_and(|own| !own.is_floating()));
                keys.find(|(key, _)| key.try_as_col() == Some(name)).map(|(_, other)| other.clone())
            };
            let choosing = if own.role == Role::Reaches { &own.values[..own.naming] } else { &own.values[..] };
            let same = replace_columns(choosing, equal).map(|values| own.with_values(values));
            let of_other = self.trace_or_whole(other, same);
            let near = days::of_join(join, side).filter(|_| of_other.traced.is_empty()).and_then(
                |(time, other_time, within)| {
                    let (own, near) = own.and_near(time, other_time, within)?;
                    Some(self.trace(this, &own).ok()?.and(self.trace(other, &near).ok()?))
                },
            );
            match near.map_or_else(|| self.trace(this, &own).map(|reads| reads.and(of_other)), Ok) {
                Ok(reads) => return Ok(reads),
                Err(cause) => obstacle = cause,
            }
        }
        Err(obstacle)
    }
}
