//! Where a job runs. A scenario is written once, and runs on every back end.

/// A way to run jobs.
#[derive(Debug)]
pub enum Backend {
    /// In the process of `coordinator submit`.
    Local,
}

impl Backend {
    /// The flags that `submit` gets when a scenario asks for `wanted`. A back end adds its own, and leaves out
    /// those that it cannot take.
    pub fn flags(&self, wanted: &[&str]) -> Vec<String> {
        match self {
            Self::Local => wanted.iter().map(ToString::to_string).collect(),
        }
    }
}

/// Makes a test for each back end from each listed `fn(&Backend)`, named like `keys::local::first_stays`.
///
/// A scenario that is not listed is dead code, which the lint step refuses.
#[macro_export]
macro_rules! scenarios {
    ($($scenario:ident),+ $(,)?) => {
        $crate::scenarios!(@on local, $crate::Backend::Local, $($scenario)+);
    };
    (@on $module:ident, $backend:expr, $($scenario:ident)+) => {
        mod $module {
            $(
                #[test]
                fn $scenario() {
                    super::$scenario(&$backend);
                }
            )+
        }
    };
}
