//! A worker's state, which the protocol carries as text.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WorkerState {
    Active,
    /// It takes no more tasks, and leaves once its shuffle files are no longer needed.
    Draining,
}

impl WorkerState {
    pub const ALL: [Self; 2] = [Self::Active, Self::Draining];

    /// Its name in the protocol and in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Draining => "draining",
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|state| state.name() == name)
    }
}
