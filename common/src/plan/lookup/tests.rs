//! Compares lookups with DataFusion's hash join.

use arrow::array::{ArrayRef, Int64Array, StringViewArray};
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::{DataType, TimeUnit};
use arrow::util::pretty::pretty_format_batches;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::collect_partitioned;
use datafusion::physical_plan::joins::HashJoinExecBuilder;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use super::*;
use crate::plan::push_down_filters;

/// One side of a join: a column of each type, which together encode the key, and then the row's number.
fn join_side(keys: &[Option<i64>], types: &[DataType]) -> RecordBatch {
    let column = |(position, data_type): (usize, &DataType)| -> ArrayRef {
        let component =
            |key: i64| if position == 0 { key / 3i64.pow(types.len() as u32 - 1) } else { key / position as i64 % 3 };
        let components = keys
            .iter()
            .enumerate()
            .map(|(row, key)| key.map(component).or((row % types.len() != position).then_some(0)));
        match data_type {
            DataType::Utf8View => {
                let text = |component: i64| format!("{component:0width$}", width = component as usize % 3 * 10);
                Arc::new(components.map(|component| component.map(text)).collect::<StringViewArray>())
            }
            other => cast(&components.collect::<Int64Array>(), other).unwrap(),
        }
    };
    let columns = types.iter().enumerate().map(column);
    let columns = columns.chain([Arc::new(Int64Array::from_iter_values(0..keys.len() as i64)) as ArrayRef]);
    RecordBatch::try_from_iter_with_nullable(
        columns.enumerate().map(|(index, column)| (format!("c{index}"), column, true)),
    )
    .unwrap()
}

fn source(rows: &RecordBatch, partitions: usize) -> Plan {
    let mut batches = vec![Vec::new(); partitions];
    for start in (0..rows.num_rows()).step_by(70) {
        batches[start / 70 % partitions].push(rows.slice(start, 70.min(rows.num_rows() - start)));
    }
    MemorySourceConfig::try_new_exec(&batches, rows.schema(), None).unwrap()
}

fn join(small: &RecordBatch, large: &RecordBatch, kind: JoinType) -> HashJoinExecBuilder {
    let column = |index: usize| Arc::new(Column::new(&format!("c{index}"), index)) as Arc<dyn PhysicalExpr>;
    let on = (0..small.num_columns() - 1).map(|index| (column(index), column(index))).collect();
    HashJoinExecBuilder::new(source(small, 1), source(large, 2), on, kind)
        .with_partition_mode(PartitionMode::CollectLeft)
}

/// For each partition, its number of rows and their sorted text.
async fn sorted_output(plan: &Plan) -> Vec<(usize, Vec<String>)> {
    let describe = |batches: Vec<RecordBatch>| {
        let all = concat_batches(&plan.schema(), &batches).unwrap();
        let text = pretty_format_batches(std::slice::from_ref(&all)).unwrap().to_string();
        let mut lines: Vec<String> = text.lines().map(str::to_owned).collect();
        lines.sort();
        (all.num_rows(), lines)
    };
    collect_partitioned(plan.clone(), Arc::default()).await.unwrap().into_iter().map(describe).collect()
}

#[tokio::test]
async fn a_lookup_gives_the_rows_of_a_join() {
    use DataType::*;
    let (mut random, mut lookups) = (StdRng::seed_from_u64(1), 0);
    let all = [Int64, Utf8View, Utf8View, Int32, Date32, Timestamp(TimeUnit::Microsecond, None), Decimal128(20, 2)];
    for case in 0..200 {
        let types: Vec<_> = (0..random.random_range(1..=2)).map(|_| all.choose(&mut random).unwrap().clone()).collect();
        let (count, nulls) = (*[0, 1, 5, 200].choose(&mut random).unwrap(), *[0.0, 0.1].choose(&mut random).unwrap());
        let mut small: Vec<_> = (0..count).map(|key| (!random.random_bool(nulls)).then_some(key)).collect();
        let repeats = count > 0 && random.random_bool(0.2);
        small.extend([Some(0), Some(0)].into_iter().filter(|_| repeats));
        small.shuffle(&mut random);
        let distinct_keys = (count * *[1, 2].choose(&mut random).unwrap()).max(1);
        let large: Vec<_> = (0..300)
            .map(|_| Some(random.random_range(0..distinct_keys)).filter(|_| !random.random_bool(nulls)))
            .collect();

        let kind = *[JoinType::Inner, JoinType::Right].choose(&mut random).unwrap();
        let projection =
            [None, Some(vec![]), Some(vec![2 * types.len() + 1, types.len()])].choose(&mut random).unwrap().clone();
        let plan = || {
            join(&join_side(&small, &types), &join_side(&large, &types), kind)
                .with_projection(projection.clone())
                .build_exec()
                .unwrap()
        };
        let lookup = push_down_filters(plan()).unwrap();
        assert_eq!(sorted_output(&lookup).await, sorted_output(&plan()).await, "{case}");

        let small_side = lookup.downcast_ref::<LookupJoinExec>().unwrap().small_side.get().unwrap().clone().await;
        let is_unique = matches!(small_side.unwrap(), SmallSide::Unique(_));
        assert_eq!(is_unique, !repeats && small.iter().any(Option::is_some), "{case}");
        lookups += usize::from(is_unique);
    }
    assert!(lookups > 80);
}

#[test]
fn other_joins_are_no_lookups() {
    let [integer, double] = [DataType::Int64, DataType::Float64].map(|key| join_side(&[Some(1)], &[key]));
    let inner = || join(&integer, &integer, JoinType::Inner);
    let others = [
        join(&double, &double, JoinType::Inner),
        inner().with_type(JoinType::Left),
        inner().with_type(JoinType::RightSemi),
        inner().with_null_equality(NullEquality::NullEqualsNull),
        inner().with_fetch(Some(1)),
    ];
    assert!(may_be_lookup(&inner().build().unwrap()));
    assert!(others.into_iter().all(|join| !may_be_lookup(&join.build().unwrap())));
}
