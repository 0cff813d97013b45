//! JSON in SQL: the functions that take a `json` column apart, the operators `->` and `->>`, and paths such as `$.a[0]`.
//!
//! The parser gives the operators a lower precedence than `=`, so `a->>'b' = 'c'` would look for the key `'b' = 'c'`.
//! They bind as a subscript does, so they are written as one before the parser sees them, and become calls after it.

use std::sync::{Arc, LazyLock};

use datafusion::logical_expr::ScalarUDF;
use datafusion::sql::sqlparser::ast::{
    AccessExpr, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Subscript, Value, ValueWithSpan,
};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use regex::Regex;

use super::call::call;

/// Each operator, which also names the call that stands for it in a subscript, and its function.
const OPERATORS: [(&str, &str); 2] = [("->", "json_get_json"), ("->>", "json_as_text")];

pub fn functions() -> [Arc<ScalarUDF>; 10] {
    use datafusion_functions_json::udfs::*;
    [
        json_as_text_udf(),
        json_contains_udf(),
        json_get_array_udf(),
        json_get_bool_udf(),
        json_get_float_udf(),
        json_get_int_udf(),
        json_get_json_udf(),
        json_get_str_udf(),
        json_length_udf(),
        json_object_keys_udf(),
    ]
}

/// Turns `->> key` into `["->>"(key)]`.
pub fn operators_as_subscripts(tokens: &[TokenWithSpan]) -> Vec<TokenWithSpan> {
    let (mut written, mut rest) = (Vec::new(), tokens);
    while let [first, after @ ..] = rest {
        rest = after;
        if !matches!(first.token, Token::Arrow | Token::LongArrow) {
            written.push(first.clone());
            continue;
        }
        let placed = |token| TokenWithSpan::new(token, first.span);
        let key;
        (key, rest) = rest.split_at(operand_length(rest));
        written.extend([Token::LBracket, Token::make_word(&first.to_string(), Some('"')), Token::LParen].map(placed));
        written.extend(operators_as_subscripts(key));
        written.extend([Token::RParen, Token::RBracket].map(placed));
    }
    written
}

/// The tokens of the literal, name, call or bracketed expression at the start.
fn operand_length(tokens: &[TokenWithSpan]) -> usize {
    let mut depth = 0_usize;
    for (index, TokenWithSpan { token, .. }) in tokens.iter().enumerate() {
        match token {
            Token::LParen => depth += 1,
            Token::RParen => depth = depth.saturating_sub(1),
            _ => {}
        }
        let next = tokens.get(index + 1).map(|next| &next.token);
        let goes_on =
            matches!((token, next), (Token::Period, _) | (Token::Word(_), Some(Token::Period | Token::LParen)));
        if depth == 0 && !goes_on {
            return index + 1;
        }
    }
    tokens.len()
}

/// Turns the last subscript that stands for an operator into a call of its function, on all that comes before it.
pub fn subscript_as_call(expr: &mut Expr) {
    let Expr::CompoundFieldAccess { root, access_chain } = expr else { return };
    let operator = |(index, access): (usize, &AccessExpr)| {
        let AccessExpr::Subscript(Subscript::Index { index: Expr::Function(marker) }) = access else { return None };
        let written = &marker.name.0.first()?.as_ident()?.value;
        let (_, function) = OPERATORS.iter().find(|(operator, _)| operator == written)?;
        let FunctionArguments::List(list) = &marker.args else { return None };
        let [FunctionArg::Unnamed(FunctionArgExpr::Expr(key))] = &list.args[..] else { return None };
        Some((index, *function, key.clone()))
    };
    let Some((index, function, key)) = access_chain.iter().enumerate().rev().find_map(operator) else { return };
    let accessed = |root: Expr, chain: &[AccessExpr]| match chain {
        [] => root,
        _ => Expr::CompoundFieldAccess { root: Box::new(root), access_chain: chain.to_vec() },
    };
    let json = accessed(*root.clone(), &access_chain[..index]);
    *expr = accessed(call(function, vec![json, key]), &access_chain[index + 1..]);
}

/// Replaces a path such as `'$.a[0]'` among a JSON function's arguments with its steps. Returns a path that it cannot.
pub fn expand_paths(expr: &mut Expr) -> Result<(), String> {
    let Expr::Function(call) = expr else { return Ok(()) };
    let (true, FunctionArguments::List(list)) = (call.name.to_string().starts_with("json_"), &mut call.args) else {
        return Ok(());
    };
    for index in (1..list.args.len()).rev() {
        if let FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Value(ValueWithSpan { value, .. }))) = &list.args[index]
            && let Value::SingleQuotedString(path) = value
            && (path.starts_with("$.") || path.starts_with("$["))
        {
            let steps = steps(&path[1..]).ok_or_else(|| path.clone())?.into_iter().map(Expr::value);
            list.args.splice(index..=index, steps.map(|step| FunctionArg::Unnamed(FunctionArgExpr::Expr(step))));
        }
    }
    Ok(())
}

fn steps(mut path: &str) -> Option<Vec<Value>> {
    static STEP: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"^(?:\[(\d{1,9})\]|\.([^.\["*]+)|\."([^"\\]*)"|\['([^'\\]*)'\])"#).expect("the pattern is fixed")
    });
    let mut steps = Vec::new();
    while !path.is_empty() {
        let step = STEP.captures(path)?;
        let (whole, [text]) = step.extract();
        steps.push(if step.get(1).is_some() {
            Value::Number(text.into(), false)
        } else {
            Value::SingleQuotedString(text.into())
        });
        path = &path[whole.len()..];
    }
    Some(steps)
}
