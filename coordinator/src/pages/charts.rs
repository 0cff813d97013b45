//! Charts as inline SVG. Positions are percentages, so a chart fits any width and its text keeps its size.

use maud::{Markup, html};

use super::colour::Colour;
use super::text::{compact, sanitize};

/// One value of a chart.
pub struct DataPoint {
    pub label: String,
    pub value: f64,
    /// The value as it is displayed.
    pub text: String,
    pub colour: Colour,
}

/// A range that holds zero and ends at round numbers.
pub struct Axis {
    low: f64,
    high: f64,
    step: f64,
}

impl Axis {
    /// An axis for the values, with about `steps` steps at most.
    pub fn covering(values: impl Iterator<Item = f64>, steps: u32) -> Self {
        let Self { low, high, .. } = Self::exact(values);
        let min_step = (high - low) / f64::from(steps);
        let power = 10f64.powf(min_step.log10().floor());
        let step = [1.0, 2.0, 5.0].map(|digit| digit * power).into_iter().find(|step| *step >= min_step);
        let step = step.unwrap_or(10.0 * power);
        Self { low: (low / step).floor() * step, high: (high / step).ceil() * step, step }
    }

    /// An axis that ends at the extreme values, without rounding.
    fn exact(values: impl Iterator<Item = f64>) -> Self {
        let (low, high) = values.fold((0f64, 0f64), |(low, high), value| (low.min(value), high.max(value)));
        let high = if low == high { 1.0 } else { high };
        Self { low, high, step: high - low }
    }

    pub fn ticks(&self) -> impl Iterator<Item = f64> {
        let steps = ((self.high - self.low) / self.step).round().min(12.0) as u32;
        (0..=steps).map(|index| self.low + f64::from(index) * self.step)
    }

    /// A value's distance from the low end, in percent.
    fn position(&self, value: f64) -> f64 {
        (value - self.low) / (self.high - self.low) * 100.0
    }
}

/// A percentage as an SVG length.
pub fn svg_percent(percent: f64) -> String {
    format!("{:.2}%", if percent.is_finite() { percent } else { 0.0 })
}

/// Widens a length that is above zero but too short to be seen.
fn at_least_visible(percent: f64) -> f64 {
    if percent > 0.0 { percent.max(0.6) } else { 0.0 }
}

/// One bar of several parts, each with its colour and its percentage.
pub fn stacked_bar(parts: &[(Colour, f64)]) -> Markup {
    let scale = 100.0 / parts.iter().map(|(_, percent)| at_least_visible(*percent)).sum::<f64>().max(100.0);
    let placed = parts.iter().filter(|(_, percent)| *percent > 0.0).scan(0.0, |end, (colour, percent)| {
        let (start, width) = (*end, at_least_visible(*percent) * scale);
        *end += width;
        Some((colour, start, width))
    });
    html! {
        svg.bar aria-hidden="true" {
            @for (colour, start, width) in placed {
                rect class=(colour) x=(svg_percent(start)) width=(svg_percent(width)) height="100%" {}
            }
        }
    }
}

/// A labelled bar for each point, and a mark at `limit`.
pub fn bars(points: &[DataPoint], limit: Option<f64>) -> Markup {
    let axis = Axis::exact(points.iter().map(|point| point.value).chain(limit.map(|limit| limit * 1.05)));
    html! {
        dl.bars { @for point in points {
            @let (zero, end) = (axis.position(0.0), axis.position(point.value));
            dt { (point.label) }
            dd {
                svg.bar aria-hidden="true" {
                    rect class=(point.colour) x=(svg_percent(zero.min(end)))
                        width=(svg_percent(at_least_visible((end - zero).abs()))) height="100%" {}
                    @if let Some(x) = limit.map(|limit| svg_percent(axis.position(limit))) {
                        line.limit x1=(x) x2=(x) y1="0" y2="100%" {}
                    }
                }
            }
            dd.number { (point.text) }
        } }
    }
}

/// Percentages as upright bars, with a line at `limit`.
pub fn columns(description: &str, points: &[DataPoint], limit: Option<f64>) -> Markup {
    let axis = Axis::covering(points.iter().map(|point| point.value).chain(limit), 4);
    let slot = 100.0 / points.len() as f64;
    let width = (slot * 0.72).min(9.0);
    let marks = html! {
        @for (index, point) in points.iter().enumerate() {
            @let height = at_least_visible(axis.position(point.value)).max(1.0);
            @let x = (index as f64 + 0.5) * slot - width / 2.0;
            rect class=(point.colour) x=(svg_percent(x)) y=(svg_percent(100.0 - height))
                width=(svg_percent(width)) height=(svg_percent(height)) rx="1.5" {
                title { (point.label) ": " (point.text) }
            }
        }
        @if let Some(y) = limit.map(|limit| svg_percent(100.0 - axis.position(limit))) {
            line.limit x1="0" x2="100%" y1=(y) y2=(y) {}
        }
    };
    plot(description, &axis, "%", points, marks)
}

/// A line through points, whose `positions` on the x axis are in ascending order.
pub fn line(description: &str, points: &[DataPoint], positions: &[f64]) -> Markup {
    let axis = Axis::covering(points.iter().map(|point| point.value), 4);
    let (first, last) = (positions.first().unwrap_or(&0.0), positions.last().unwrap_or(&0.0));
    let vertex = |(point, position): (&DataPoint, &f64)| {
        (svg_percent(1.0 + (position - first) / (last - first) * 98.0), svg_percent(100.0 - axis.position(point.value)))
    };
    let vertices: Vec<_> = points.iter().zip(positions).map(vertex).collect();
    plot(description, &axis, "", points, joined_points(points, &vertices))
}

/// A line through evenly spaced points, each in front of its band: the least and the greatest value that pass.
pub fn line_in_band(description: &str, points: &[DataPoint], bands: &[(Option<f64>, Option<f64>)]) -> Markup {
    let values = || points.iter().map(|point| point.value);
    // A bound that is far from every value would flatten the line. The band then runs to the edge.
    let reach = 3.0 * values().map(f64::abs).fold(0.0, f64::max);
    let bounds =
        bands.iter().flat_map(|(min, max)| min.iter().chain(max)).copied().filter(|bound| bound.abs() <= reach);
    let axis = Axis::covering(values().chain(bounds), 4);
    let (slot, y) = (100.0 / points.len() as f64, |value: f64| (100.0 - axis.position(value)).clamp(0.0, 100.0));
    let vertex =
        |(index, point): (usize, &DataPoint)| (svg_percent((index as f64 + 0.5) * slot), svg_percent(y(point.value)));
    let marks = html! {
        @for (index, (min, max)) in bands.iter().enumerate().filter(|(_, (min, max))| min.or(*max).is_some()) {
            @let (top, bottom) = (max.map_or(0.0, y), min.map_or(100.0, y));
            rect class=(Colour::Band) x=(svg_percent(index as f64 * slot)) y=(svg_percent(top))
                width=(svg_percent(slot)) height=(svg_percent((bottom - top).max(1.0))) {}
        }
        (joined_points(points, &Vec::from_iter(points.iter().enumerate().map(vertex))))
    };
    plot(description, &axis, "", points, marks)
}

fn joined_points(points: &[DataPoint], vertices: &[(String, String)]) -> Markup {
    html! {
        @for (from, to) in vertices.iter().zip(vertices.iter().skip(1)) {
            line.trend x1=(from.0) y1=(from.1) x2=(to.0) y2=(to.1) {}
        }
        @for (point, (x, y)) in points.iter().zip(vertices) {
            circle class=(point.colour) cx=(x) cy=(y) r="3" { title { (point.label) ": " (point.text) } }
        }
    }
}

fn plot(description: &str, axis: &Axis, unit: &str, points: &[DataPoint], marks: Markup) -> Markup {
    html! {
        div.plot {
            svg role="img" aria-label=(description) {
                @for tick in axis.ticks() {
                    @let y = svg_percent(100.0 - axis.position(tick));
                    line.grid x1="0" x2="100%" y1=(y) y2=(y) {}
                    text x="-8" y=(y) dy="4" text-anchor="end" { (compact(tick)) (unit) }
                }
                (marks)
            }
            div.ends aria-hidden="true" {
                @for point in points.first().into_iter().chain(points.last()) { span { (sanitize(&point.label, 40)) } }
            }
        }
    }
}

/// What each colour stands for.
pub fn legend(entries: impl IntoIterator<Item = (Colour, String)>) -> Markup {
    html! { ul.legend { @for (colour, text) in entries { li class=(colour) { (text) } } } }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_has_round_ticks_whatever_it_covers() {
        let ticks = |values: &[f64]| Axis::covering(values.iter().copied(), 4).ticks().collect::<Vec<_>>();
        assert_eq!(ticks(&[3.0, 58.3]), [0.0, 20.0, 40.0, 60.0]);
        assert_eq!(ticks(&[-12.0, 5.0]), [-15.0, -10.0, -5.0, 0.0, 5.0]);
        assert_eq!(ticks(&[0.0]), [0.0, 0.5, 1.0]);
        assert!(ticks(&[f64::MAX, f64::MIN]).len() <= 13 && ticks(&[5e-324]).len() <= 13);
    }
}
