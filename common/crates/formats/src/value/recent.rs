//! Remembers what the short texts of a column stood for, since codes, categories and durations mostly repeat.

use super::views::Short;

const BITS: u32 = 7;

/// A slot that is not in use has the empty text, which is never asked for.
#[derive(Default)]
pub struct Recent<T>(Vec<(Short, T)>);

impl<T: Copy + Default> Recent<T> {
    /// `None` if the text is not short, or `read` gives that.
    #[inline(always)]
    pub fn get(&mut self, text: &str, read: impl FnOnce() -> Option<T>) -> Option<T> {
        let text = Short::of(text)?;
        match self.0.get(text.slot(BITS)) {
            Some((known, value)) if *known == text => Some(*value),
            _ => self.learn(text, read),
        }
    }

    #[cold]
    fn learn(&mut self, text: Short, read: impl FnOnce() -> Option<T>) -> Option<T> {
        let value = read()?;
        self.0.resize(1 << BITS, Default::default());
        self.0[text.slot(BITS)] = (text, value);
        Some(value)
    }
}
