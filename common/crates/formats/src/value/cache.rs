//! A direct-mapped cache from a column's short texts to their parsed values. Codes, categories and durations mostly
//! repeat.

use super::views::InlineView;

const SLOT_BITS: u32 = 7;

/// An unused slot has the empty text as its key, which is never looked up.
#[derive(Default)]
pub struct ValueCache<T>(Vec<(InlineView, T)>);

impl<T: Copy + Default> ValueCache<T> {
    /// Returns the cached value, or else caches the result of `parse`. Returns `None` if the text is too long for an
    /// inline view, or if `parse` does.
    #[inline(always)]
    pub fn get(&mut self, text: &str, parse: impl FnOnce() -> Option<T>) -> Option<T> {
        let text = InlineView::of(text)?;
        match self.0.get(text.slot(SLOT_BITS)) {
            Some((key, value)) if *key == text => Some(*value),
            _ => self.insert(text, parse),
        }
    }

    #[cold]
    fn insert(&mut self, text: InlineView, parse: impl FnOnce() -> Option<T>) -> Option<T> {
        let value = parse()?;
        self.0.resize(1 << SLOT_BITS, Default::default());
        self.0[text.slot(SLOT_BITS)] = (text, value);
        Some(value)
    }
}
