//! Expands a few bytes of input into Arrow arrays that are long enough to fill pages and dictionaries.

use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{Field, Int32Type, TimestampMillisecondType};

use crate::choices::Choices;

/// Up to four arithmetic series, with repeats and nulls. There is at least one number, and at most `max_rows`.
pub fn numbers(choices: &mut Choices, max_rows: usize) -> Vec<Option<i64>> {
    let mut numbers = Vec::new();
    for _ in 0..=choices.below(4) {
        let rows = (choices.below(256) + 1) << choices.one_of(&[0, 0, 0, 0, 2, 2, 5, 9]);
        let (start, step) = (choices.integer(), choices.integer());
        let distinct = choices.one_of(&[usize::MAX, 2, 30, 900, 40_000]);
        let repeats = choices.one_of(&[1, 1, 3, 40]);
        let null_every = choices.one_of(&[usize::MAX, usize::MAX, 1, 2, 7, 50]);
        let number = |row: usize| {
            let number = start.wrapping_add(step.wrapping_mul((row / repeats % distinct) as i64));
            (!(row + 1).is_multiple_of(null_every)).then_some(number)
        };
        numbers.extend((0..rows.min(max_rows - numbers.len())).map(number));
    }
    numbers
}

/// The numbers as values of some type. The types that have encoders or decoders of our own come first.
pub fn array(choices: &mut Choices, numbers: &[Option<i64>]) -> ArrayRef {
    let all = || numbers.iter().copied();
    match choices.below(16) {
        0 | 1 => Arc::new(all().collect::<Int64Array>()),
        2 => Arc::new(all().map(|number| Some(f64::from_bits(number? as u64))).collect::<Float64Array>()),
        3 => {
            let divisor = choices.one_of(&[1.0, 100.0, -1e4, 3.0]);
            Arc::new(all().map(|number| Some(number? as f64 / divisor)).collect::<Float64Array>())
        }
        4..=7 => Arc::new(texts(choices, numbers)),
        8 => Arc::new(all().collect::<TimestampMicrosecondArray>().with_timezone_opt(choices.flag().then_some("UTC"))),
        9 => Arc::new(all().map(|number| Some(number? as i32)).collect::<Int32Array>()),
        10 => Arc::new(all().map(|number| Some(number? as i32)).collect::<Date32Array>()),
        11 => Arc::new(all().map(|number| Some(f32::from_bits(number? as u32))).collect::<Float32Array>()),
        12 => Arc::new(all().map(|number| Some(number? % 2 == 0)).collect::<BooleanArray>()),
        13 => {
            let cents = all().map(|number| Some(number?.into())).collect::<Decimal128Array>();
            Arc::new(cents.with_precision_and_scale(20, 2).unwrap())
        }
        14 if choices.flag() => {
            let lists = all().map(|number| Some(vec![number; number? as usize % 3]));
            Arc::new(ListArray::from_iter_primitive::<TimestampMillisecondType, _, _>(lists))
        }
        14 => {
            let lists = all().map(|number| Some(vec![Some(number? as i32); number? as usize % 3]));
            Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists))
        }
        _ => {
            let inner: ArrayRef = Arc::new(texts(choices, numbers));
            let field = Field::new("inner", inner.data_type().clone(), true);
            let valid = all().map(|number| number.is_none_or(|number| number % 5 != 0)).collect();
            Arc::new(StructArray::new(vec![field].into(), vec![inner], Some(valid)))
        }
    }
}

/// A prefix, the number and a suffix, cut to a length that may vary.
fn texts(choices: &mut Choices, numbers: &[Option<i64>]) -> StringViewArray {
    let prefix = String::from_utf8_lossy(choices.bytes(32)).repeat(choices.one_of(&[1, 1, 1, 5]));
    let (suffix, lengths) = (String::from_utf8_lossy(choices.bytes(8)), choices.one_of(&[None, Some(14), Some(200)]));
    let text = |number: i64| {
        // Neighbouring letters begin with the same byte.
        let mut text = format!("{prefix}{}{number}{suffix}", ["", "", "é", "è"][number as usize % 4]);
        if let Some(lengths) = lengths {
            text.truncate(text.floor_char_boundary(number as usize % lengths));
        }
        text
    };
    numbers.iter().map(|number| number.map(text)).collect()
}
