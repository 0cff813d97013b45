//! The two tiers of tests, and the macros that put a test in one.
//!
//! A test is extended if its name has a module `extended` in it, and quick otherwise. `./test` leaves the extended
//! tests out, and `./test --all` has no filter, so every test runs there.

use std::thread;

/// Panics in a quick test, so that one which needs a service fails even on a machine that has it.
///
/// The test runner names a test's thread after the test. It does not with `--test-threads=1`, which turns this off.
#[track_caller]
pub(crate) fn require_extended(service: &str) {
    let thread = thread::current();
    let is_quick = thread.name().is_some_and(|test| test != "main" && !test.contains("extended::"));
    assert!(!is_quick, "A quick test cannot use {service}. List it in `extended!`: see docs/contributing/tests.md.");
}

/// Makes tests from functions that take a [`Backend`](crate::Backend): one for each back end in the brackets.
///
/// ```text
/// scenarios! {
///     [local]: a_rule;
///     [local, cluster] because "the setting is sent to the workers": a_setting, another_setting;
///     [local; extended: s3] because "a store is listed in another way": a_listing;
///     [extended: local] because "it takes a minute": a_large_input;
/// }
/// ```
///
/// The back ends are `local`, `cluster`, `s3`, `s3_cluster`, `minio` and `azurite`, of which the last four must be
/// extended. Anything but `[local]` needs a reason. The tests are named like `a_setting::cluster` and `a_listing::extended::s3`.
/// A scenario that is not listed is dead code, which Clippy refuses.
#[macro_export]
macro_rules! scenarios {
    ($($backends:tt $(because $reason:literal)?: $($scenario:ident),+;)+) => {
        $(
            $crate::scenarios!(@reason $backends $($reason)?);
            $(mod $scenario { $crate::scenarios!(@tests $scenario $backends); })+
        )+
    };

    (@reason [local]) => {};
    (@reason $backends:tt $reason:literal) => {};
    (@reason $backends:tt) => {
        compile_error!(concat!("say why, as in: ", stringify!($backends), " because \"...\": scenario;"));
    };

    (@tests $scenario:ident [extended: $($extended:ident),+]) => {
        mod extended {
            $(
                #[test]
                fn $extended() {
                    super::super::$scenario(&$crate::scenarios!(@extended $extended));
                }
            )+
        }
    };
    (@tests $scenario:ident [$($quick:ident),+ $(; extended: $($extended:ident),+)?]) => {
        $(
            #[test]
            fn $quick() {
                super::$scenario(&$crate::scenarios!(@quick $quick));
            }
        )+
        $($crate::scenarios!(@tests $scenario [extended: $($extended),+]);)?
    };

    (@extended s3) => { $crate::Backend::s3(0) };
    (@extended s3_cluster) => { $crate::Backend::s3(2) };
    (@extended minio) => { $crate::Backend::in_store($crate::stores::Store::MinIo) };
    (@extended azurite) => { $crate::Backend::in_store($crate::stores::Store::Azurite) };
    (@extended $other:ident) => { $crate::scenarios!(@quick $other) };
    (@quick local) => { $crate::Backend::Local };
    (@quick cluster) => { $crate::Backend::Cluster(Box::new($crate::Cluster::start(2))) };
    (@quick $other:ident) => {
        compile_error!("the back ends are `local` and `cluster`, and after `extended:` also `s3`, `s3_cluster`, `minio` and `azurite`")
    };
}

/// Makes extended tests from functions that take no argument. It replaces their `#[test]`, once in a module.
///
/// ```text
/// extended! {
///     because "they need Chromium": a_page, another_page;
///     because "it takes a minute": a_large_input;
/// }
/// ```
#[macro_export]
macro_rules! extended {
    ($(because $reason:literal: $($test:ident),+;)+) => {
        mod extended {
            $($(
                #[test]
                fn $test() {
                    super::$test();
                }
            )+)+
        }
    };
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_an_extended_test_may_use_a_service() {
        for (test, is_allowed) in
            [("keys::a::local", false), ("keys::a::extended::s3", true), ("extended::s3::a", true)]
        {
            let thread = std::thread::Builder::new().name(test.into()).spawn(|| super::require_extended("etcd"));
            assert_eq!(thread.unwrap().join().is_ok(), is_allowed, "{test}");
        }
    }
}
