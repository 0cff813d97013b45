//! `has_word(text, word)`: a whole word or phrase in any letter case, with or without a plural `s` or `es`.
//!
//! The regex is only the literal, which the regex crate finds with SIMD. A Unicode `\b` in it would send every text
//! that is not ASCII to a far slower engine, so the boundaries are checked here.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::common::exec_datafusion_err;
use datafusion::common::utils::take_function_args;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use regex::{Regex, RegexBuilder};

const CACHED_WORDS: usize = 1024;

pub fn function() -> ScalarUDF {
    HasWord(Signature::string(2, Volatility::Immutable)).into()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct HasWord(Signature);

impl ScalarUDFImpl for HasWord {
    fn name(&self) -> &str {
        "has_word"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [texts, words] = take_function_args(self.name(), call.args)?;
        let texts = cast(&texts.into_array(call.number_rows)?, &DataType::Utf8View)?;
        let texts = texts.as_string_view();
        let found = if let ColumnarValue::Scalar(word) = &words
            && let Some(Some(word)) = word.try_as_str()
        {
            let word = Word::cached(word)?;
            BooleanArray::from_unary(texts, |text| word.is_in(text))
        } else {
            let words = cast(&words.into_array(call.number_rows)?, &DataType::Utf8View)?;
            let pairs = texts.iter().zip(words.as_string_view()).map(|(text, word)| text.zip(word));
            pairs
                .map(|pair| pair.map(|(text, word)| Ok(Word::cached(word)?.is_in(text))).transpose())
                .collect::<Result<_>>()?
        };
        Ok(ColumnarValue::Array(Arc::new(found)))
    }
}

/// A blank word has no regex, and is in no text.
struct Word(Option<Regex>);

impl Word {
    fn new(word: &str) -> Result<Self> {
        let word = Some(word.trim()).filter(|word| !word.is_empty());
        let regex = word.map(|word| RegexBuilder::new(&regex::escape(word)).case_insensitive(true).build());
        regex.transpose().map(Self).map_err(|_| exec_datafusion_err!("the word given to has_word is too long"))
    }

    /// Compiling takes about as long as searching a batch.
    fn cached(word: &str) -> Result<Rc<Self>> {
        thread_local!(static WORDS: RefCell<HashMap<String, Rc<Word>>> = RefCell::default());
        WORDS.with_borrow_mut(|words| {
            if let Some(known) = words.get(word) {
                return Ok(Rc::clone(known));
            }
            if words.len() == CACHED_WORDS {
                words.clear();
            }
            let compiled = Rc::new(Self::new(word)?);
            words.insert(word.to_owned(), Rc::clone(&compiled));
            Ok(compiled)
        })
    }

    fn is_in(&self, text: &str) -> bool {
        let Some(regex) = &self.0 else { return false };
        let mut from = 0;
        while let Some(found) = regex.find_at(text, from) {
            if !text[..found.start()].ends_with(is_in_word) && ends_word(&text[found.end()..]) {
                return true;
            }
            // Occurrences of a phrase can overlap.
            from = text.ceil_char_boundary(found.start() + 1);
        }
        false
    }
}

fn ends_word(rest: &str) -> bool {
    let after_plural = rest.strip_prefix(['e', 'E']).unwrap_or(rest).strip_prefix(['s', 'S']);
    !after_plural.unwrap_or(rest).starts_with(is_in_word)
}

/// Letters, digits, `_`, and accents that are written apart from their letter.
fn is_in_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || ('\u{300}'..='\u{36f}').contains(&c)
}
