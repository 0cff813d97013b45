//! Spark's literals, names and precedence.

use std::any::TypeId;

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr};
use datafusion::sql::sqlparser::dialect::{DatabricksDialect, Dialect, Precedence};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer, TokenizerError, Word};

/// The parser's own dialect for Spark takes all that follows `DIV` for its divisor, and binds `||` like `*`.
#[derive(Debug)]
pub struct Spark;

macro_rules! supports {
    ($($feature:ident),*) => { $(fn $feature(&self) -> bool { true })* };
}

impl Dialect for Spark {
    /// The parser reads `exists(list, x -> ...)` only for this one.
    fn dialect(&self) -> TypeId {
        TypeId::of::<DatabricksDialect>()
    }

    fn is_delimited_identifier_start(&self, letter: char) -> bool {
        letter == '`'
    }

    fn is_identifier_start(&self, letter: char) -> bool {
        letter.is_alphabetic() || letter == '_'
    }

    fn is_identifier_part(&self, letter: char) -> bool {
        letter.is_alphanumeric() || letter == '_'
    }

    supports!(
        supports_string_literal_backslash_escape,
        supports_filter_during_aggregation,
        supports_group_by_expr,
        supports_group_by_with_modifier,
        supports_lambda_functions,
        supports_select_wildcard_except,
        supports_struct_literal,
        supports_nested_comments,
        supports_long_type_as_bigint,
        supports_values_as_table_factor,
        supports_bang_not_operator,
        supports_cte_without_as,
        supports_comma_separated_trim,
        supports_order_by_all,
        supports_window_function_null_treatment_arg
    );

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        (parser.peek_token_ref().token == Token::StringConcat).then(|| Ok(self.prec_value(Precedence::PlusMinus)))
    }

    fn parse_infix(&self, parser: &mut Parser, left: &Expr, precedence: u8) -> Option<Result<Expr, ParserError>> {
        let op = BinaryOperator::MyIntegerDivide;
        let divide = |right| Expr::BinaryOp { left: Box::new(left.clone()), op, right: Box::new(right) };
        parser.parse_keyword(Keyword::DIV).then(|| parser.parse_subexpr(precedence).map(divide))
    }
}

/// Gives the tokens that the same text and names have in the default dialect, without white space.
pub fn tokenize(text: &str) -> Result<Vec<TokenWithSpan>, TokenizerError> {
    let mut tokens: Vec<TokenWithSpan> = Vec::new();
    for mut next in Tokenizer::new(&Spark, text).with_unescape(false).tokenize_with_location()? {
        let touching = tokens.last_mut().filter(|last| last.span.end == next.span.start).map(|last| &mut last.token);
        let quote = if matches!(next.token, Token::DoubleQuotedString(_)) { '"' } else { '\'' };
        let unsupported = |what: &str| TokenizerError { message: what.to_owned(), location: next.span.start };
        match (touching, &mut next.token) {
            (_, Token::Whitespace(_)) => continue,
            (Some(Token::Number(number, false)), Token::Word(suffix)) => {
                match &*suffix.value.to_lowercase() {
                    "d" if number.contains(['e', 'E']) => {}
                    "d" => number.push_str("e0"),
                    "bd" if number.contains('.') && !number.contains(['e', 'E']) => {}
                    _ => return Err(unsupported("a number with this suffix; write a cast")),
                }
                continue;
            }
            (last, Token::SingleQuotedString(written) | Token::DoubleQuotedString(written)) => {
                let is_raw = matches!(last, Some(Token::Word(Word { value, quote_style: None, .. })) if value.eq_ignore_ascii_case("r"));
                let value = if is_raw { Some(written.clone()) } else { unescape(written, quote) };
                let value = value.ok_or_else(|| unsupported("an escape that is no character"))?;
                tokens.truncate(tokens.len() - usize::from(is_raw));
                if let Some(TokenWithSpan { token: Token::SingleQuotedString(before), .. }) = tokens.last_mut() {
                    before.push_str(&value);
                    continue;
                }
                next.token = Token::SingleQuotedString(value);
            }
            (_, Token::Word(word)) if word.quote_style.is_some() => {
                (word.value, word.quote_style) = (word.value.replace("``", "`"), Some('"'));
            }
            _ => {}
        }
        tokens.push(next);
    }
    Ok(tokens)
}

/// `None` if it has half a surrogate pair.
fn unescape(mut written: &str, quote: char) -> Option<String> {
    let mut units = Vec::new();
    while let Some(first) = written.chars().next() {
        written = &written[first.len_utf8()..];
        let number = |from: usize, to: usize, radix| {
            let digits = written.get(from..to).filter(|digits| digits.chars().all(|digit| digit.is_digit(radix)))?;
            Some((u32::from_str_radix(digits, radix).ok()?, to))
        };
        let (code, length) = match (first, written.chars().next()) {
            (_, Some(second)) if first == quote && second == quote => (quote.into(), 1),
            ('\\', Some(second)) => match second {
                'u' => number(1, 5, 16),
                'U' => number(1, 9, 16),
                '0' | '1' => number(0, 3, 8).or((second == '0').then_some((0, 1))),
                'b' => Some((8, 1)),
                'n' => Some((10, 1)),
                'r' => Some((13, 1)),
                't' => Some((9, 1)),
                'Z' => Some((26, 1)),
                // These stay escaped, for LIKE.
                '%' | '_' => Some((first.into(), 0)),
                _ => None,
            }
            .unwrap_or((second.into(), second.len_utf8())),
            _ => (first.into(), 0),
        };
        match u16::try_from(code) {
            Ok(unit) => units.push(unit),
            Err(_) => units.extend_from_slice(char::from_u32(code)?.encode_utf16(&mut [0; 2])),
        }
        written = &written[length..];
    }
    String::from_utf16(&units).ok()
}
