//! Range checks for settings. They sit on the fields, as `garde` rules.

use std::fmt::Debug;
use std::ops::RangeInclusive;

/// The upper limit of a count that has no natural one.
pub const MANY: u64 = 1_000_000_000_000;

/// A rule for `#[garde(custom(..))]`. Unlike garde's own `range`, it refuses NaN and names both limits.
pub fn within<T: PartialOrd + Debug>(
    range: RangeInclusive<T>,
) -> impl Fn(&T, &()) -> garde::Result {
    move |value, ()| {
        if range.contains(value) {
            return Ok(());
        }
        Err(garde::Error::new(format!(
            "is {value:?}; use {:?} to {:?}",
            range.start(),
            range.end()
        )))
    }
}

/// Describes the first field of `settings` that breaks its rule, starting with the field's path.
pub fn check(settings: &impl garde::Validate<Context = ()>) -> Result<(), String> {
    let Err(report) = settings.validate() else { return Ok(()) };
    let (path, error) = report.iter().next().expect("a failure has a cause");
    Err(format!("{path} {}", error.message()))
}
