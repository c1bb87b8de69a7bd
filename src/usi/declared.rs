//! The options that another engine declares, and the values that make a match against it fair.

use std::ops::RangeInclusive;

/// The options that, left at their defaults, would give an engine more threads, memory or knowledge
/// than a model gets, or less time. The hash size is what a model gets on the clock.
const FAIR_VALUES: [(&str, &str); 16] = [
    ("Threads", "1"),
    ("NumberOfThreads", "1"),
    ("USI_Hash", "32"),
    ("Hash", "32"),
    ("USI_Ponder", "false"),
    ("USI_OwnBook", "false"),
    ("OwnBook", "false"),
    ("NetworkDelay", "0"),
    ("NetworkDelay2", "0"),
    ("MinimumThinkingTime", "1"),
    ("Minimum Thinking Time", "0"),
    ("RoundUpToFullSecond", "false"),
    ("MoveOverhead", "0"),
    ("Move Overhead", "0"),
    ("Byoyomi_Margin", "0"),
    // Otherwise a short search of YaneuraOu's may show no exact score.
    ("PvInterval", "0"),
];

/// An option as an engine declares it in an `option name` line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeclaredOption {
    pub name: String,
    /// Whether its value is free text, and so may be a path.
    pub takes_text: bool,
    /// The default of a number.
    pub default: Option<i64>,
    min: Option<i64>,
    max: Option<i64>,
}

impl DeclaredOption {
    pub fn parse(line: &str) -> Option<Self> {
        let rest = line.trim_start().strip_prefix("option name ")?;
        let (name, details) = rest.split_once(" type ").unwrap_or((rest, ""));
        let number = |key: &str| {
            details.split_whitespace().skip_while(|&word| word != key).nth(1)?.parse().ok()
        };
        let takes_text =
            !["spin", "check", "combo", "button"].iter().any(|kind| details.starts_with(kind));
        let [default, min, max] = ["default", "min", "max"].map(number);
        Some(Self { name: name.trim().into(), takes_text, default, min, max })
    }

    /// The numbers that the option takes, as far as the engine says.
    pub fn range(&self) -> RangeInclusive<i64> {
        self.min.unwrap_or(i64::MIN)..=self.max.unwrap_or(i64::MAX)
    }

    /// The value that the option should have in a match, unless the user has `chosen` one.
    pub fn fair_value(&self, chosen: &[(String, String)]) -> Option<String> {
        let (name, value) =
            FAIR_VALUES.iter().find(|(name, _)| name.eq_ignore_ascii_case(&self.name))?;
        let is_about_book = |key: &str| key.to_ascii_lowercase().contains("book");
        let is_hash_size =
            |key: &str| ["Hash", "USI_Hash"].iter().any(|known| known.eq_ignore_ascii_case(key));
        // Whoever names a book wants it used, and either name of the hash size sets it.
        let is_chosen = chosen.iter().any(|(key, _)| {
            key.eq_ignore_ascii_case(name)
                || (is_about_book(name) && is_about_book(key))
                || (is_hash_size(name) && is_hash_size(key))
        });
        if is_chosen {
            return None;
        }
        let Ok(number) = value.parse::<i64>() else { return Some(value.to_string()) };
        let (min, max) = self.range().into_inner();
        Some(number.max(min).min(max).to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fair_value_stays_in_range_and_yields_to_the_user() {
        let fair = |line: &str, chosen: &str| {
            DeclaredOption::parse(&format!("option name {line}"))
                .unwrap()
                .fair_value(&[(chosen.into(), "x".into())])
        };
        let thinking = "MinimumThinkingTime type spin default 2000 min 1000 max 100000";
        assert_eq!(fair(thinking, "Threads").as_deref(), Some("1000"));
        assert_eq!(fair(thinking, "minimumthinkingtime"), None);
        assert_eq!(
            fair("USI_OwnBook type check default true", "Threads").as_deref(),
            Some("false")
        );
        assert_eq!(fair("USI_OwnBook type check default true", "BookFile"), None);
        assert_eq!(fair("USI_Hash type spin default 1024", "EvalHash").as_deref(), Some("32"));
        assert_eq!(fair("DrawValue type spin default 2", "Threads"), None);
    }
}
