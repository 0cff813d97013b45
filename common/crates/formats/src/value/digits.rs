//! Parses short, plain numbers eight characters at once (SWAR). Most numbers in files are of this kind.

use super::views::load_word;

const ONES: u64 = u64::MAX / 255;
const POWERS: [f64; 8] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7];

/// Parses a number such as `12` or `-0.5`, and also returns the count of digits after the point. `None` means only that
/// this fast path does not apply.
///
/// The digits and the power of ten are both exact as doubles, so their quotient is the nearest double.
#[inline(always)]
pub fn parse_short_double(text: &str) -> Option<(f64, usize)> {
    let (digits, decimals) = parse_unsigned(text)?;
    let number = f64::from(digits) / POWERS[decimals];
    Some((if text.starts_with('-') { -number } else { number }, decimals))
}

/// The same for a decimal of this precision and scale, if nothing has to be rounded.
#[inline(always)]
pub fn parse_short_decimal(text: &str, precision: u8, scale: u8) -> Option<(i128, usize)> {
    const TENS: [u64; 11] =
        [1, 10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000, 1_000_000_000, 10_000_000_000];
    let (digits, decimals) = parse_unsigned(text)?;
    let number = u64::from(digits) * TENS.get(usize::from(scale).checked_sub(decimals)?)?;
    let fits = TENS.get(usize::from(precision)).map_or(precision >= 18 || number < TENS[10], |limit| number < *limit);
    fits.then(|| (if text.starts_with('-') { -i128::from(number) } else { number.into() }, decimals))
}

/// The digits as a whole number, and how many of them follow the point.
#[inline(always)]
fn parse_unsigned(text: &str) -> Option<(u32, usize)> {
    let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let padding = 8usize.checked_sub(unsigned.len()).filter(|padding| *padding < 8)?;
    // One byte for each digit, padded with leading zeros.
    let mut digits = (load_word(unsigned) ^ (ONES * u64::from(b'0'))) << (8 * padding);
    let non_digits = (digits.wrapping_add(ONES * 0x76) | digits) & (ONES * 0x80);
    let mut decimals = 0;
    if non_digits != 0 {
        let point = non_digits.trailing_zeros() as usize / 8;
        if non_digits & (non_digits - 1) != 0 || point == padding || point == 7 || unsigned[point - padding] != b'.' {
            return None;
        }
        let before = (1 << (8 * point)) - 1;
        digits = digits & (!before << 8) | (digits & before) << 8;
        decimals = 7 - point;
    }
    let pairs = (digits.wrapping_mul(10 << 8 | 1) >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_ffff_0000_ffff;
    Some(((fours.wrapping_mul(10_000 << 32 | 1) >> 32) as u32, decimals))
}
