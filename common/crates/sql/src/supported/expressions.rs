//! The kinds of expression that are known to work.

use datafusion::sql::sqlparser::ast::{
    ArrayElemTypeDef, CeilFloorKind, DataType, DateTimeField, ExactNumberInfo, Expr,
};

use super::{CheckResult, functions, refuse, refuse_if};

/// The most binary digits that a 32-bit float holds.
const FLOAT_DIGITS: u64 = 24;

pub fn check(expr: &Expr) -> CheckResult {
    use Expr::*;
    match expr {
        Identifier(_) | CompoundIdentifier(_) | CompoundFieldAccess { .. } | Value(_) | Nested(_) => Ok(()),
        IsNull(_) | IsNotNull(_) | IsTrue(_) | IsNotTrue(_) | IsFalse(_) | IsNotFalse(_) => Ok(()),
        IsUnknown(_) | IsNotUnknown(_) | IsDistinctFrom(..) | IsNotDistinctFrom(..) => Ok(()),
        BinaryOp { .. } | UnaryOp { .. } | Between { .. } | InList { .. } | Case { .. } => Ok(()),
        Subquery(_) | Exists { .. } | InSubquery { .. } | AnyOp { .. } | AllOp { .. } => Ok(()),
        GroupingSets(_) | Cube(_) | Rollup(_) => Ok(()),
        Tuple(_) | Struct { .. } | Named { .. } | Dictionary(_) | Map(_) | Array(_) | Lambda(_) => Ok(()),
        // DataFusion refuses the forms of these that it cannot plan.
        Interval(_) | Extract { .. } | AtTimeZone { .. } | Like { .. } | ILike { .. } => Ok(()),
        Position { .. } | Substring { .. } | Overlay { .. } => Ok(()),
        Function(call) => functions::check(call),
        Cast { kind: _, expr: _, data_type, array, format } => {
            refuse_if(*array, "CAST to a type followed by ARRAY", "write the type as in `INT[]`")?;
            refuse_if(format.is_some(), "FORMAT inside CAST", "use `to_char` or `to_date`")?;
            check_type(data_type)
        }
        TypedString(typed) => check_type(&typed.data_type),
        Floor { expr: _, field } | Ceil { expr: _, field } => refuse_if(
            *field != CeilFloorKind::DateTimeField(DateTimeField::NoDateTime),
            "FLOOR or CEIL with a second argument",
            "use `date_trunc`, `trunc` or `round`",
        ),
        Trim { trim_where: _, trim_what: _, expr: _, trim_characters } => refuse_if(
            trim_characters.as_ref().is_some_and(|characters| characters.len() > 1),
            "TRIM with more than two arguments",
            "put all the characters in one text, as in trim(name, 'xy')",
        ),
        // DataFusion takes the pattern for a regular expression, which may match anywhere in the text.
        SimilarTo { .. } => refuse("SIMILAR TO", "use LIKE, or a regular expression such as name ~ '^(a|b)$'"),
        RLike { .. } => refuse("RLIKE or REGEXP", "write name ~ 'pattern'"),
        Collate { .. } => refuse("COLLATE", "compare lower(...) of the texts"),
        Convert { .. } => refuse("CONVERT", "write CAST(value AS type)"),
        _ => refuse("this kind of expression", "see the SQL section of docs/job-file.md"),
    }
}

fn check_type(data_type: &DataType) -> CheckResult {
    match data_type {
        DataType::Float(digits) => {
            let fits = matches!(digits, ExactNumberInfo::None | ExactNumberInfo::Precision(..=FLOAT_DIGITS));
            refuse_if(!fits, "FLOAT with this precision", "write DOUBLE, or DECIMAL(digits, scale)")
        }
        DataType::Struct(fields, _) => fields.iter().try_for_each(|field| check_type(&field.field_type)),
        DataType::Array(
            ArrayElemTypeDef::AngleBracket(item)
            | ArrayElemTypeDef::SquareBracket(item, _)
            | ArrayElemTypeDef::Parenthesis(item),
        ) => check_type(item),
        _ => Ok(()),
    }
}
