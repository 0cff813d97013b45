//! Reads the fuzzer's input as a series of choices. Past its end, every byte is zero.

pub struct Choices<'a>(pub &'a [u8]);

impl<'a> Choices<'a> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn flag(&mut self) -> bool {
        self.byte() % 2 == 1
    }

    /// A number below `end`, which is at most 65,536.
    pub fn below(&mut self, end: usize) -> usize {
        let number = if end <= 256 { self.byte().into() } else { u16::from_le_bytes([self.byte(), self.byte()]) };
        usize::from(number) % end
    }

    pub fn one_of<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())].clone()
    }

    /// An integer of one to eight bytes, so that small ones are as likely as large ones.
    pub fn integer(&mut self) -> i64 {
        let bytes = self.one_of(&[1, 2, 4, 8]);
        let first = i64::from(self.byte() as i8);
        (1..bytes).fold(first, |number, _| number << 8 | i64::from(self.byte()))
    }

    /// Fewer than `end` bytes.
    pub fn bytes(&mut self, end: usize) -> &'a [u8] {
        let length = self.below(end).min(self.0.len());
        self.0.split_off(..length).unwrap_or_default()
    }

    pub fn rest(self) -> &'a [u8] {
        self.0
    }
}
