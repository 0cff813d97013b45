//! Applies the [`LegacyCalendar`] to the dates and timestamps of a file that Spark has marked so.

use arrow::array::{ArrayData, RecordBatch, make_array};
use arrow::buffer::Buffer;
use arrow::datatypes::{DataType, TimeUnit};
use arrow::error::ArrowError;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::basic::{LogicalType, Type};

use crate::input::legacy_calendar::LegacyCalendar;

/// For each leaf column that is decoded, the calendar that it was written in.
pub struct Rebase(Vec<Option<LegacyCalendar>>);

impl Rebase {
    pub fn of(footer: &ArrowReaderMetadata, leaves: &[usize]) -> Option<Self> {
        let entries = footer.metadata().file_metadata().key_value_metadata()?;
        let get = |key: &str| {
            entries.iter().find(|entry| entry.key == key).map(|entry| entry.value.as_deref().unwrap_or_default())
        };
        let calendar = |&leaf: &usize| match footer.parquet_schema().column(leaf).physical_type() {
            Type::INT96 => LegacyCalendar::of(get, "org.apache.spark.legacyINT96"),
            // Spark has no old form of a timestamp without a zone.
            _ if is_local(footer.parquet_schema().column(leaf).logical_type_ref()) => None,
            _ => LegacyCalendar::of(get, "org.apache.spark.legacyDateTime"),
        };
        Some(Self(leaves.iter().map(calendar).collect())).filter(|rebase| rebase.0.iter().any(Option::is_some))
    }

    pub fn apply(&self, batch: &RecordBatch) -> Result<RecordBatch, ArrowError> {
        let mut calendars = self.0.iter().copied();
        let columns = batch.columns().iter().map(|column| rebased(column.to_data(), &mut calendars).map(make_array));
        RecordBatch::try_new(batch.schema(), columns.collect::<Result<_, _>>()?)
    }
}

fn is_local(logical_type: Option<&LogicalType>) -> bool {
    matches!(logical_type, Some(LogicalType::Timestamp(timestamp)) if !timestamp.is_adjusted_to_u_t_c)
}

fn rebased(
    data: ArrayData,
    calendars: &mut dyn Iterator<Item = Option<LegacyCalendar>>,
) -> Result<ArrayData, ArrowError> {
    if data.data_type().is_nested() {
        let children =
            data.child_data().iter().map(|child| rebased(child.clone(), calendars)).collect::<Result<_, _>>()?;
        return data.into_builder().child_data(children).build();
    }
    let Some(calendar) = calendars.next().flatten() else { return Ok(data) };
    let times = |per_tick: i64| {
        let ticks = data.buffers()[0].typed_data::<i64>().iter();
        Buffer::from_iter(
            ticks.map(|&ticks| ticks.checked_mul(per_tick).map_or(ticks, |micros| calendar.micros(micros) / per_tick)),
        )
    };
    let values = match data.data_type() {
        DataType::Date32 => Buffer::from_iter(
            data.buffers()[0].typed_data::<i32>().iter().map(|&days| calendar.days(days.into()) as i32),
        ),
        DataType::Timestamp(TimeUnit::Microsecond, _) => times(1),
        DataType::Timestamp(TimeUnit::Millisecond, _) => times(1000),
        _ => return Ok(data),
    };
    data.into_builder().buffers(vec![values]).build()
}
