//! The packed form of a row: bytes that compare as its ordering keys do, and then as its values.
//!
//! Keys and values are in Arrow's row format, in which no encoding is a prefix of another. Each value is followed by
//! its length, so it can be found from the end without knowing the keys.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, LargeBinaryArray, new_null_array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{SortOptions, cast};
use arrow::datatypes::{DataType, Int64Type};
use arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::utils::take_function_args;
use datafusion::common::{ScalarValue, internal_datafusion_err, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, SortExpr, Volatility, lit,
};

/// A length of this or more is written as eight bytes, followed by this byte.
const LONG_LENGTH: u8 = u8::MAX;
const DESCENDING: u8 = 1;
const NULLS_FIRST: u8 = 2;

/// `thresher_pack(directions, keys..., values...)`, with one byte of `directions` for each key.
pub fn pack() -> ScalarUDF {
    Pack(Signature::variadic_any(Volatility::Immutable)).into()
}

/// `thresher_unpack(packed, index of the value from the end, a null of its type)`.
pub fn unpack() -> ScalarUDF {
    Unpack(Signature::any(3, Volatility::Immutable)).into()
}

pub fn call(order: Vec<SortExpr>, values: impl Iterator<Item = Expr>) -> Expr {
    let direction = |key: &SortExpr| u8::from(!key.asc) * DESCENDING + u8::from(key.nulls_first) * NULLS_FIRST;
    let directions = lit(order.iter().map(direction).collect::<Vec<u8>>());
    pack().call([directions].into_iter().chain(order.into_iter().map(|key| key.expr)).chain(values).collect())
}

pub fn supports(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(item) | DataType::LargeList(item) => supports(item.data_type()),
        DataType::Struct(fields) => !fields.is_empty() && fields.iter().all(|field| supports(field.data_type())),
        DataType::Null | DataType::Dictionary(..) | DataType::RunEndEncoded(..) => false,
        other => !other.is_nested(),
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Pack(Signature);

impl ScalarUDFImpl for Pack {
    fn name(&self) -> &str {
        "thresher_pack"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::LargeBinary)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let Some((ColumnarValue::Scalar(ScalarValue::Binary(Some(directions))), columns)) = call.args.split_first()
        else {
            return internal_err!("thresher_pack has no directions");
        };
        let encoded = columns.iter().enumerate().map(|(index, column)| {
            EncodedColumn::new(column.to_array(call.number_rows)?, directions.get(index).copied())
        });
        let encoded = encoded.collect::<Result<Vec<_>>>()?;

        let mut bytes = Vec::with_capacity(call.number_rows * encoded.len() * 8);
        let mut ends = Vec::with_capacity(call.number_rows + 1);
        ends.push(0);
        for row in 0..call.number_rows {
            encoded.iter().for_each(|column| column.write(row, &mut bytes));
            ends.push(bytes.len() as i64);
        }
        let packed = LargeBinaryArray::try_new(OffsetBuffer::new(ends.into()), bytes.into(), None)?;
        Ok(ColumnarValue::Array(Arc::new(packed)))
    }
}

/// One key or value of the rows that are packed.
enum EncodedColumn {
    /// Keys are mostly small integers, for which the row format takes nine bytes.
    IntKey(Int64Array, SortOptions),
    Key(Rows),
    Value(Rows),
}

impl EncodedColumn {
    fn new(column: ArrayRef, direction: Option<u8>) -> Result<Self> {
        let Some(direction) = direction else {
            return Ok(Self::Value(converter(column.data_type(), SortOptions::default())?.convert_columns(&[column])?));
        };
        let options = SortOptions::new(direction & DESCENDING != 0, direction & NULLS_FIRST != 0);
        Ok(match column.as_primitive_opt::<Int64Type>() {
            Some(numbers) => Self::IntKey(numbers.clone(), options),
            None => Self::Key(converter(column.data_type(), options)?.convert_columns(&[column])?),
        })
    }

    fn write(&self, row: usize, out: &mut Vec<u8>) {
        match self {
            Self::IntKey(numbers, options) if numbers.is_null(row) => {
                out.push(if options.nulls_first { 0 } else { u8::MAX })
            }
            Self::IntKey(numbers, options) => {
                write_int(if options.descending { !numbers.value(row) } else { numbers.value(row) }, out)
            }
            Self::Key(rows) => out.extend_from_slice(rows.row(row).data()),
            Self::Value(rows) => {
                let value = rows.row(row).data();
                out.extend_from_slice(value);
                if value.len() >= usize::from(LONG_LENGTH) {
                    out.extend_from_slice(&(value.len() as u64).to_le_bytes());
                }
                out.push(u8::try_from(value.len()).unwrap_or(LONG_LENGTH));
            }
        }
    }
}

/// Writes a byte that orders by sign and width, and then only the significant bytes.
fn write_int(number: i64, out: &mut Vec<u8>) {
    let magnitude = if number < 0 { !number } else { number };
    let width = (i64::BITS - magnitude.leading_zeros()).div_ceil(8) as u8;
    out.push(if number < 0 { 0x7f - width } else { 0x80 + width });
    out.extend_from_slice(&number.to_be_bytes()[usize::from(8 - width)..]);
}

fn converter(data_type: &DataType, options: SortOptions) -> Result<RowConverter> {
    Ok(RowConverter::new(vec![SortField::new_with_options(data_type.clone(), options)])?)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Unpack(Signature);

impl ScalarUDFImpl for Unpack {
    fn name(&self) -> &str {
        "thresher_unpack"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, args: &[DataType]) -> Result<DataType> {
        let [_, _, data_type] = take_function_args(self.name(), args)?;
        Ok(data_type.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let damaged = || internal_datafusion_err!("thresher_unpack was not given a packed row");
        let [packed, ColumnarValue::Scalar(ScalarValue::Int64(Some(from_end))), _] = call.args.as_slice() else {
            return Err(damaged());
        };
        let data_type = call.return_type();
        let converter = converter(data_type, SortOptions::default())?;
        let (parser, null) = (converter.parser(), converter.convert_columns(&[new_null_array(data_type, 1)])?);
        let packed = packed.to_array(call.number_rows)?;
        let rows = packed.as_binary_opt::<i64>().ok_or_else(damaged)?.iter().map(|row| match row {
            Some(row) => value_of(row, *from_end).map(|value| parser.parse(value)).ok_or_else(damaged),
            None => Ok(null.row(0)),
        });
        let values = converter.convert_rows(rows.collect::<Result<Vec<_>>>()?)?.pop().ok_or_else(damaged)?;
        Ok(ColumnarValue::Array(cast(&values, data_type)?))
    }
}

fn value_of(mut packed: &[u8], from_end: i64) -> Option<&[u8]> {
    let mut value = None;
    for _ in 0..=from_end {
        let (length, rest) = match packed.split_last()? {
            (&LONG_LENGTH, rest) => {
                rest.split_last_chunk().map(|(rest, length)| (u64::from_le_bytes(*length) as usize, rest))?
            }
            (&length, rest) => (usize::from(length), rest),
        };
        let (before, last) = rest.split_at(rest.len().checked_sub(length)?);
        (packed, value) = (before, Some(last));
    }
    value
}
