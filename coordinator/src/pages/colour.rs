//! The colours of bars, legends and tiles. Each is a class in `style.css`.

use maud::Render;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Colour {
    Accepted,
    Rejected,
    Warned,
    Plain,
    /// Data from an earlier run.
    Earlier,
    /// The line of a quality gate.
    Gate,
    /// The values that a check allows.
    Band,
    /// A table's values in a chart.
    Measure,
    Judge,
    Compare,
    Write,
    Build,
    /// A task that took much longer than the others of its stage.
    Slow,
}

impl Render for Colour {
    fn render_to(&self, html: &mut String) {
        html.push_str(match self {
            Self::Accepted => "accepted",
            Self::Rejected => "rejected",
            Self::Warned => "warned",
            Self::Plain => "plain",
            Self::Earlier => "earlier",
            Self::Gate => "gate",
            Self::Band => "band",
            Self::Measure => "measure",
            Self::Judge => "judge",
            Self::Compare => "compare",
            Self::Write => "write",
            Self::Build => "build",
            Self::Slow => "slow",
        });
    }
}
