//! Which rows a check fails.

use thresher_base::limits::STACK_BYTES;

use super::*;
use crate::Checks;

fn job_checking(condition: &str, floor: i64) -> Job {
    let text = format!(
        "name = 'test'\ninput = 'in'\noutput = 'out'\nparams = {{ floor = {floor}, unused = {floor} }}\n[sources.s]\n\
         columns = {{ spare = 'int', n = 'int', Code = 'text' }}\nchecks.it = '''{condition} '''"
    );
    parse(&text).unwrap()
}

#[test]
fn a_row_fails_on_false_and_on_an_error_but_not_on_null() {
    let numbers: ArrayRef = Arc::new(Int64Array::from(vec![Some(5), Some(0), None, Some(-1), Some(20), Some(0)]));
    let codes = Arc::new(StringViewArray::from(vec![Some("1"), Some("x"), Some("3"), None, Some("ham"), Some("9")]));
    let cases: &[(&str, &[usize], &[usize])] = &[
        ("n >= 0", &[1], &[3]),
        ("n > $floor", &[1], &[1, 3, 5]),
        ("n IS NOT NULL", &[1], &[2]),
        ("10 / n > 1", &[1], &[1, 3, 4, 5]),
        ("n = 0 OR 10 / n <> 2", &[1], &[0]),
        ("CAST(code AS INT) < 5", &[2], &[1, 4, 5]),
        ("has_word(CODE, 'ham') OR coalesce(n, 0) = 5", &[1, 2], &[1, 2, 5]),
        ("Code IN ('1', '3') AND n BETWEEN 0 AND 9", &[1, 2], &[1, 3, 4, 5]),
        ("Code ~ '^[0-9]$'", &[2], &[1, 4]),
        ("current_date = DATE '2026-03-04'", &[], &[]),
        ("$floor > 2", &[], &[0, 1, 2, 3, 4, 5]),
    ];
    for (condition, columns, failing) in cases {
        let job = job_checking(condition, 2);
        let source = &job.sources[0];
        let checks = compile(&job).unwrap();
        assert_eq!(checks.columns(), *columns, "{condition}");
        let batch = RecordBatch::try_new(source.schema(), vec![numbers.clone(), numbers.clone(), codes.clone()]);
        let failures = checks.failures(0, &batch.unwrap().project(columns).unwrap()).unwrap();
        assert_eq!((failures.len(), failures.set_indices().collect::<Vec<_>>()), (6, failing.to_vec()), "{condition}");
    }
}

#[test]
fn a_test_for_null_needs_no_values() {
    let cases: [(&str, &[usize]); 3] = [
        ("code IS NULL OR n > 0", &[1]),
        ("nullif(code, 'a') IS NOT NULL", &[2]),
        ("code IS NULL OR code > 'a'", &[2]),
    ];
    for (condition, valued) in cases {
        let job = job_checking(condition, 2);
        assert_eq!(compile(&job).unwrap().valued_columns(), valued, "{condition}");
    }
}

#[tokio::test]
async fn checks_depend_on_the_parameters_and_the_clock_that_they_use() {
    let program = async |condition, floor| Program::compile(&job_checking(condition, floor)).unwrap();
    let digest = async |condition, floor| program(condition, floor).await.check_params("s");
    assert_ne!(digest("n > $floor", 1).await, digest("n > $floor", 2).await);
    assert_eq!(digest("n > 0", 1).await, digest("n > 0", 2).await);
    for (condition, volatile) in [("n > 0", false), ("random() < 2", true), ("CURRENT_DATE > '2020-01-01'", true)] {
        assert_eq!(program(condition, 1).await.checks_are_volatile("s"), volatile, "{condition}");
    }
}

#[test]
fn the_longest_chain_that_is_allowed_fits_a_compute_thread_s_stack() {
    let runtime = tokio::runtime::Builder::new_multi_thread().thread_stack_size(STACK_BYTES).build().unwrap();
    let deep = runtime.spawn(async {
        let chain = |terms| format!("{} > 0", vec!["n"; terms].join(" + "));
        assert!(Program::compile(&job_checking(&chain(100_000), 1)).unwrap_err().to_string().contains("in a row"));

        let job = job_checking(&chain(crate::syntax::MAX_CHAIN), 1);
        let checks = compile(&job).unwrap();
        let batch = RecordBatch::try_from_iter([("n", Arc::new(Int64Array::from(vec![1, -1])) as ArrayRef)]).unwrap();
        assert_eq!(checks.failures(0, &batch).unwrap().set_indices().collect::<Vec<_>>(), [1]);
    });
    runtime.block_on(deep).unwrap();
}

fn compile(job: &Job) -> thresher_base::Result<Checks> {
    let source = &job.sources[0];
    Checks::compile((&source.name, &source.schema()), &source.checks, &job.params, now())
}
