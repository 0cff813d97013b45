//! Computes metrics from rows that pass through a step anyway.
//!
//! This only saves a pass. A metric that fails here has no state, and the run then computes it by a query, which also
//! gives the error its proper form.

use std::sync::OnceLock;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use chrono::{DateTime, Utc};
use datafusion::common::ScalarValue;
use datafusion_proto::protobuf;
use prost::Message;
use serde::{Deserialize, Serialize};
use thresher_job::Params;
use thresher_sql::{MergeableMetric, Metric, MetricSpec, PartialMetric};

use crate::step::schema_form;

/// Some metrics of one source or table.
#[derive(Debug, Serialize, Deserialize)]
pub struct Measure {
    subject: String,
    #[serde(with = "schema_form")]
    schema: SchemaRef,
    pub specs: Vec<MetricSpec>,
    params: Params,
    now: DateTime<Utc>,
    #[serde(skip)]
    compiled: OnceLock<Vec<Option<MergeableMetric>>>,
}

/// For each metric, the encoded state of its aggregates after some rows.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct MetricStates(Vec<Option<Vec<Vec<Vec<u8>>>>>);

/// The metrics of the rows so far.
pub(crate) struct Measuring(Vec<Option<PartialMetric>>);

impl Measure {
    /// For those of the metrics that can be merged. `None` if there are none.
    pub fn new<'a>(
        (subject, schema): (&str, &SchemaRef),
        metrics: impl Iterator<Item = &'a Metric>,
        params: &Params,
        now: DateTime<Utc>,
    ) -> Option<Self> {
        // A state may hold a value, and is written to a file.
        let metrics = metrics.filter(|metric| !metric.sensitivity.is_read);
        let (specs, compiled): (Vec<_>, Vec<_>) =
            metrics.filter_map(|metric| Some((metric.spec.clone(), Some(metric.mergeable(now)?)))).unzip();
        let (subject, schema, params) = (subject.to_owned(), schema.clone(), params.clone());
        (!specs.is_empty()).then(|| Self { subject, schema, specs, params, now, compiled: compiled.into() })
    }

    fn metrics(&self) -> &[Option<MergeableMetric>] {
        let compile = |spec| Metric::compile(spec, &self.subject, &self.schema, &self.params).ok()?.mergeable(self.now);
        self.compiled.get_or_init(|| self.specs.iter().map(compile).collect())
    }

    /// The indices of the columns that any of the metrics reads.
    pub(crate) fn columns(&self) -> impl Iterator<Item = usize> {
        self.metrics().iter().flatten().flat_map(|metric| metric.columns.iter().copied())
    }

    pub(crate) fn start(&self) -> Measuring {
        Measuring(self.metrics().iter().map(|metric| metric.as_ref()?.start().ok()).collect())
    }

    /// Adds this many rows. `column` gives their values by a column's index.
    pub(crate) fn update(&self, measuring: &mut Measuring, rows: usize, column: impl Fn(usize) -> Option<ArrayRef>) {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let update = |metric: &MergeableMetric, partial: &mut PartialMetric| {
            let columns = metric.columns.iter().map(|&index| column(index)).collect::<Option<_>>()?;
            let schema = self.schema.project(&metric.columns).ok()?;
            metric.update(partial, RecordBatch::try_new_with_options(schema.into(), columns, &options).ok()?).ok()
        };
        for (metric, partial) in self.metrics().iter().zip(&mut measuring.0) {
            partial.take_if(|partial| metric.as_ref().and_then(|metric| update(metric, partial)).is_none());
        }
    }

    /// A metric over all the rows that `parts` stand for. The outer `None` says that this does not tell.
    pub fn merge(&self, spec: &MetricSpec, parts: &[MetricStates]) -> Option<Option<f64>> {
        let index = self.specs.iter().position(|own| own == spec)?;
        let decode = |bytes: &Vec<u8>| ScalarValue::try_from(&protobuf::ScalarValue::decode(&bytes[..]).ok()?).ok();
        let state = |part: &MetricStates| {
            part.0.get(index)?.as_ref()?.iter().map(|values| values.iter().map(decode).collect()).collect::<Option<_>>()
        };
        let states: Vec<_> = parts.iter().map(state).collect::<Option<_>>()?;
        self.metrics()[index].as_ref()?.merge(states.into_iter()).ok()
    }
}

impl Measuring {
    pub fn finish(self) -> MetricStates {
        let encode = |value: &ScalarValue| Some(protobuf::ScalarValue::try_from(value).ok()?.encode_to_vec());
        let state = |partial: Option<PartialMetric>| {
            partial?.state().ok()?.iter().map(|values| values.iter().map(encode).collect()).collect::<Option<_>>()
        };
        MetricStates(self.0.into_iter().map(state).collect())
    }
}
