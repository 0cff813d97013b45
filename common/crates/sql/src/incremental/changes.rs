//! A table of change events or of snapshots: its columns, and the plan that gives the rows which are folded into it.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{JoinType, ScalarValue};
use datafusion::error::Result as PlanResult;
use datafusion::functions::datetime::make_date;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Union, cast, lit, when};
use thresher_base::digest::Digest;
use thresher_base::wording::did_you_mean;
use thresher_base::{OrInternal, Result};
use thresher_job::{Changes, Job, Names, Sql, Table, Versions};

use super::subplan::{Subplan, column, project, scan};
use crate::checks::row_condition;
use crate::input::Input;
use crate::prepare::optimize;
use crate::session::planning_session;
use crate::{Calendar, quoted};

const VALIDITY: [&str; 2] = ["valid_from", "valid_to"];

/// Positions are among the table's columns.
#[derive(Debug, Clone)]
pub struct ChangeTable {
    pub declared: Changes,
    /// The input's columns that it has. With all versions, `valid_from` and `valid_to` follow them.
    pub columns: Vec<String>,
    pub key: Vec<usize>,
    pub order_by: Vec<usize>,
    pub track: Vec<usize>,
    /// The columns that only say on which day an event arrived. Two deliveries of one event may differ in them.
    pub arrival: Vec<usize>,
    /// A digest of all that decides its rows.
    pub(crate) rules: Digest,
    pub(crate) reads_execution_day: bool,
    delete_when: Option<Expr>,
    input_schema: SchemaRef,
    /// For snapshots, the input's year, month and day.
    day: Vec<String>,
}

/// What a row that is folded stands for. Rows with the same key and order are sorted by this.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EventKind {
    /// The current version of a key, from earlier events.
    Open,
    /// The earlier event that deleted a key.
    Deleted,
    Upsert,
    Delete,
    /// A snapshot has the key, in a row that was rejected.
    Held,
    /// A version that has ended, and is only passed on.
    Closed,
}

/// The names by which [`ChangeTable::events`] scans its inputs.
pub struct FoldInputs;

impl FoldInputs {
    /// These have the input's columns.
    pub const NEW: &str = "_new";
    pub const REJECTED: &str = "_rejected";
    pub const EARLIER: &str = "_earlier";
    /// These have the table's.
    pub const OPEN: &str = "_open";
    pub const DELETED: &str = "_deleted";
    pub const CLOSED: &str = "_closed";
    pub const LATE: &str = "_late";
}

impl EventKind {
    pub const ALL: [Self; 6] = [Self::Open, Self::Deleted, Self::Upsert, Self::Delete, Self::Held, Self::Closed];
}

impl ChangeTable {
    /// The column of [`Self::events`] that has an [`EventKind`].
    pub const KIND: &str = "_kind";

    pub(crate) fn compile(job: &Job, table: &Table, declared: &Changes, input: &Input) -> Result<Self> {
        let Changes { key, order_by, track, of_snapshots, .. } = declared;
        let name_of = |index: usize| input.schema.field(index).name().clone();
        let calendar = Calendar::of(job, &input.schema, &input.partition_columns);
        let day = match of_snapshots {
            true => Vec::from_iter(input.partition_columns.iter().map(|&index| name_of(index))),
            false => calendar
                .iter()
                .flat_map(Calendar::positions)
                .map(|&position| name_of(input.partition_columns[position]))
                .collect(),
        };
        let mut columns = Vec::from_iter((0..input.schema.fields().len()).map(name_of));
        columns.retain(|name| !(*of_snapshots && day.contains(name)));

        let positions = |names: &Names, is_compared: bool| {
            let position = |(name, span): &(String, _)| match columns.iter().position(|own| own == name) {
                None if day.contains(name) => Err(job.file.error(
                    span,
                    format!("`{name}` is part of a snapshot's day, and not of its rows"),
                    "leave it out",
                )),
                None => Err(job.file.error(
                    span,
                    format!("`{}` has no column `{name}`", declared.input),
                    did_you_mean(name, columns.iter().map(String::as_str)),
                )),
                Some(_)
                    if is_compared
                        && input.schema.field_with_name(name).is_ok_and(|field| field.data_type().is_nested()) =>
                {
                    Err(job.file.error(
                        span,
                        format!("`{name}` is nested, so it cannot be in `key` or `order_by`"),
                        "make a column of the part that you mean",
                    ))
                }
                Some(position) => Ok(position),
            };
            names.iter().map(position).collect::<Result<Vec<_>>>()
        };
        let (key, order_by) = (positions(key, true)?, positions(order_by, true)?);
        let track = track.as_ref().map(|track| positions(track, false)).transpose()?;
        let is_named =
            |position: &usize| key.iter().chain(&order_by).chain(track.iter().flatten()).any(|own| own == position);
        let (arrival, others): (Vec<_>, Vec<_>) = (0..columns.len())
            .filter(|position| !is_named(position))
            .partition(|&position| day.contains(&columns[position]));
        if let Some(taken) =
            columns.iter().find(|name| declared.versions == Versions::All && VALIDITY.contains(&&*name.to_lowercase()))
        {
            let cause = format!("`{}` has a column `{taken}`, which `versions = \"all\"` adds", declared.input);
            return Err(job.file.error(&declared.input_span, cause, "give that column another name"));
        }

        let condition = |sql: &Sql| match row_condition((&declared.input, &input.schema), sql, job)? {
            parsed if parsed.volatile => Err(job.file.error(
                &sql.span,
                "`delete_when` must give the same in every run",
                "compare the event's own columns",
            )),
            parsed => Ok(parsed),
        };
        let delete_when = declared.delete_when.as_ref().map(condition).transpose()?;
        let params = delete_when.as_ref().map(|parsed| &parsed.params);
        let track = track.unwrap_or(others);
        let deletion = (declared.delete_when.as_ref().map(Sql::identity), params);
        Ok(Self {
            rules: Digest::of(&(
                &declared.input,
                of_snapshots,
                &columns,
                [&key, &order_by, &track, &arrival],
                deletion,
                declared.versions,
                &table.partition_by,
            )),
            reads_execution_day: params.is_some_and(|params| job.params.has_execution_day(params)),
            delete_when: delete_when.map(|parsed| parsed.tree),
            declared: declared.clone(),
            input_schema: Arc::clone(&input.schema),
            columns,
            key,
            order_by,
            track,
            arrival,
            day,
        })
    }

    pub fn has_all_versions(&self) -> bool {
        self.declared.versions == Versions::All
    }

    /// In place of a plan.
    pub(crate) fn description(&self) -> String {
        let names = |positions: &[usize]| Vec::from_iter(positions.iter().map(|&at| &*self.columns[at])).join(", ");
        let order = if self.declared.of_snapshots { "day".to_owned() } else { names(&self.order_by) };
        let kept = if self.has_all_versions() { "All versions" } else { "Latest version" };
        format!("{kept} of {}: key=[{}], order=[{order}]", self.declared.input, names(&self.key))
    }

    /// A query that has the table's columns, made of the same columns of its input.
    pub(crate) fn as_sql(&self) -> Sql {
        let time = match self.order_by.first() {
            Some(&first) => quoted(&self.columns[first]),
            None => format!("make_date({})", Vec::from_iter(self.day.iter().map(|name| quoted(name))).join(", ")),
        };
        let validity = VALIDITY.iter().filter(|_| self.has_all_versions()).map(|name| format!("{time} AS {name}"));
        let columns = Vec::from_iter(self.columns.iter().map(|name| quoted(name)).chain(validity)).join(", ");
        Sql::generated(
            format!("SELECT {columns} FROM {}", quoted(&self.declared.input)),
            self.declared.input_span.clone(),
        )
    }

    /// The rows to fold: the columns of the `table`, then an [`EventKind`], and the day of a snapshot.
    ///
    /// With `replays_late_keys`, the keys in [`FoldInputs::LATE`] start again from [`FoldInputs::EARLIER`].
    pub fn events(&self, table: &SchemaRef, replays_late_keys: bool) -> Result<Subplan> {
        self.union(table, replays_late_keys)
            .and_then(|plan| optimize(plan, planning_session()))
            .map(Subplan)
            .or_internal()
    }

    fn union(&self, table: &SchemaRef, replays_late_keys: bool) -> PlanResult<LogicalPlan> {
        let kind = |kind: EventKind| lit(kind as i64);
        let null = |data_type: &DataType| ScalarValue::try_new_null(data_type).map(lit);
        let extra =
            [Field::new(Self::KIND, DataType::Int64, true), Field::new("_day", DataType::Date32, true)].map(Arc::new);
        let schema = Schema::new(Vec::from_iter(table.fields().iter().cloned().chain(extra)));
        let typed = |rows: LogicalPlan, values: Vec<Expr>| {
            let values = values
                .into_iter()
                .zip(schema.fields())
                .map(|(value, field)| Ok(value.cast_to(field.data_type(), rows.schema())?.alias(field.name())));
            let values = values.collect::<PlanResult<Vec<_>>>()?;
            project(rows, values)
        };
        let by_late_keys = |rows: LogicalPlan, join_type| {
            let names = self.key.iter().map(|&position| &self.columns[position]);
            let late_name = |name: &String| format!("_late {name}");
            let late = project(
                scan(FoldInputs::LATE, Arc::clone(table))?,
                names.clone().map(|name| column(name).alias(late_name(name))),
            )?;
            let equal = |name: &String| {
                Ok(column(name)
                    .cast_to(table.field_with_name(name)?.data_type(), rows.schema())?
                    .eq(column(late_name(name))))
            };
            let on = names.map(equal).collect::<PlanResult<Vec<_>>>()?;
            LogicalPlanBuilder::from(rows).join_on(late, join_type, on)?.build()
        };
        let of_state = |name: &str, own: EventKind| {
            let rows = scan(name, Arc::clone(table))?;
            let rows = if replays_late_keys { by_late_keys(rows, JoinType::LeftAnti)? } else { rows };
            let values = table.fields().iter().map(|field| column(field.name()));
            typed(rows, values.chain([kind(own), null(&DataType::Date32)?]).collect())
        };
        let of_input = |rows: LogicalPlan, own: Expr| {
            let parts = Vec::from_iter(self.day.iter().map(|name| cast(column(name), DataType::Int32)));
            let day = if self.declared.of_snapshots { make_date().call(parts) } else { null(&DataType::Date32)? };
            let mut values = Vec::from_iter(self.columns.iter().map(column));
            if self.has_all_versions() {
                let time = self.order_by.first().map_or(day.clone(), |&first| values[first].clone());
                values.extend([time, lit(ScalarValue::Null)]);
            }
            typed(rows, values.into_iter().chain([own, day]).collect())
        };
        let input = |name: &str| scan(name, Arc::clone(&self.input_schema));
        let event = match &self.delete_when {
            Some(condition) => when(condition.clone(), kind(EventKind::Delete)).otherwise(kind(EventKind::Upsert))?,
            None => kind(EventKind::Upsert),
        };
        let mut parts = vec![
            of_input(input(FoldInputs::NEW)?, event.clone())?,
            of_state(FoldInputs::OPEN, EventKind::Open)?,
            of_state(FoldInputs::CLOSED, EventKind::Closed)?,
            match self.declared.of_snapshots {
                true => of_input(input(FoldInputs::REJECTED)?, kind(EventKind::Held))?,
                false => of_state(FoldInputs::DELETED, EventKind::Deleted)?,
            },
        ];
        if replays_late_keys {
            parts.push(of_input(by_late_keys(input(FoldInputs::EARLIER)?, JoinType::LeftSemi)?, event)?);
        }
        Union::try_new_with_loose_types(parts.into_iter().map(Arc::new).collect()).map(LogicalPlan::Union)
    }
}
