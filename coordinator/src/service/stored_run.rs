//! A run as etcd keeps it.

use prost::Message;
use thresher_proto::StoredRun;

use crate::check_result;
use crate::report::Report;

const FORMAT: u32 = 1;
const MAX_REPORT_BYTES: usize = 64 << 10;
const TRUNCATION_WARNING: &str = "this report was cut short to fit into etcd; the whole one is in the output's `_runs`";
/// etcd takes requests of 1.5 MiB.
pub const MAX_REQUEST_BYTES: usize = 1280 << 10;

/// Encodes `record` with this report. The request is left out once the run has ended.
pub fn encode(record: &StoredRun, report: &Report) -> Vec<u8> {
    let request = record.request.clone().filter(|_| report.exit_code.is_none());
    StoredRun { format: FORMAT, request, report: truncated_json(report), token: record.token.clone(), ..*record }
        .encode_to_vec()
}

/// `None` for a record of a later release, or one that is damaged.
pub fn decode(bytes: &[u8]) -> Option<(StoredRun, Report)> {
    let mut record = StoredRun::decode(bytes).ok().filter(|record| record.format == FORMAT)?;
    let report = Report::parse(std::mem::take(&mut record.report).as_bytes())?;
    Some((record, report))
}

/// The report as JSON, with more and more left out until it fits. The whole report is in the run's output.
fn truncated_json(report: &Report) -> String {
    fn shorten(text: &mut String) {
        text.truncate(text.floor_char_boundary(2048));
    }
    let cuts: [fn(&mut Report); 6] = [
        |_| {},
        |report| {
            report.tasks.clear();
            report.warnings.insert(0, TRUNCATION_WARNING.into());
        },
        |report| report.checks = check_result::most_severe(&report.checks).into_iter().cloned().collect(),
        |report| {
            report.checks.iter_mut().for_each(|result| (result.message, result.samples) = (None, None));
            report.warnings.truncate(20);
            report.warnings.iter_mut().for_each(shorten);
            report.losses.iter_mut().for_each(|loss| loss.partitions.clear());
            report.tables.values_mut().for_each(|table| table.preview = None);
            report.sources.values_mut().for_each(|source| source.undeclared_columns.clear());
        },
        |report| {
            report.warnings.truncate(1);
            report.losses.truncate(4);
            (report.sources, report.tables, report.checks) = Default::default();
        },
        |report| report.error.iter_mut().chain([&mut report.job, &mut report.output]).for_each(shorten),
    ];
    let mut report = report.clone();
    for cut in cuts {
        cut(&mut report);
        let json = serde_json::to_string(&report).unwrap_or_default();
        if json.len() <= MAX_REPORT_BYTES {
            return json;
        }
    }
    String::new()
}

#[cfg(test)]
mod tests {
    use thresher_base::Error;

    use super::*;

    #[test]
    fn any_report_fits_and_keeps_its_outcome() {
        let mut report = Report::new(chrono::NaiveDate::default());
        let long = "\u{1}é".repeat(100_000);
        (report.job, report.output, report.warnings) = (long.clone(), long.clone(), vec![long.clone(); 3]);
        report.end(Some(&Error::usage(long, "")));
        let bytes = encode(&StoredRun { request: Some(Default::default()), ..Default::default() }, &report);
        let (record, stored) = decode(&bytes).unwrap();
        assert!(bytes.len() <= MAX_REPORT_BYTES);
        assert_eq!((record.request, stored.run, stored.exit_code), (None, report.run, Some(2)));
        assert_eq!(stored.warnings, [TRUNCATION_WARNING]);
    }
}
