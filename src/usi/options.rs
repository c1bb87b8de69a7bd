//! The engine's options, each declared once.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use rsshogi::types::EnteringKingRule;

use crate::features::BucketRule;
use crate::mate::MateSearch;
use crate::model::DEFAULT_MODEL;
use crate::model::quantize::MAX_FV_SCALE;
use crate::search::{MAX_HASH_MEGABYTES, MAX_THREADS, Parameters};
use crate::support::suggestion;
use crate::support::text::excerpt;

/// The value of `Buckets` that leaves the rule to the net.
const AUTO: &str = "auto";
/// The value of `BookFile` that names none.
pub const NO_BOOK: &str = "no_book";
/// The values of `EnteringKingRule`, under YaneuraOu's names. The first is the default.
const ENTERING_KING_RULES: [(&str, EnteringKingRule); 6] = [
    ("CSARule27", EnteringKingRule::Point27),
    ("CSARule27H", EnteringKingRule::Point27Handicap),
    ("CSARule24", EnteringKingRule::Point24),
    ("CSARule24H", EnteringKingRule::Point24Handicap),
    ("TryRule", EnteringKingRule::TryRule),
    ("NoEnteringKing", EnteringKingRule::None),
];

/// The values of the engine's USI options.
#[derive(Clone, Debug, PartialEq)]
pub struct Options {
    pub eval_file: String,
    pub mate_search: MateSearch,
    pub mate_predictor: String,
    /// The scale of an nn.bin. 0 takes the one that comes with the net.
    pub fv_scale: u64,
    /// The bucket rule of an SFNN's nn.bin.
    pub buckets: Option<BucketRule>,
    pub threads: u64,
    pub hash_megabytes: u64,
    pub lines: u64,
    /// The nodes for a `go` that names none. 0 is no limit.
    pub nodes_limit: u64,
    pub overhead_milliseconds: u64,
    pub move_policy: String,
    pub parameters: Parameters,
    pub entering_king_rule: EnteringKingRule,
    /// The length at which a game is drawn. 0 is no limit.
    pub max_game_moves: u64,
    pub uses_book: bool,
    pub book_file: String,
    /// The last move of a game that may come from the book.
    pub book_moves: u64,
    /// How far below the book's best move another may score, to be played too.
    pub book_margin: u64,
    /// How far below even a book move may score.
    pub book_limit: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            eval_file: DEFAULT_MODEL.into(),
            mate_search: MateSearch::default(),
            mate_predictor: DEFAULT_MODEL.into(),
            fv_scale: 0,
            buckets: None,
            threads: 1,
            hash_megabytes: 32,
            lines: 1,
            nodes_limit: 0,
            overhead_milliseconds: 30,
            move_policy: DEFAULT_MODEL.into(),
            parameters: Parameters::default(),
            entering_king_rule: ENTERING_KING_RULES[0].1,
            max_game_moves: 0,
            uses_book: true,
            book_file: NO_BOOK.into(),
            book_moves: 200,
            book_margin: 30,
            book_limit: 500,
        }
    }
}

impl Options {
    pub fn hash_bytes(&self) -> usize {
        (self.hash_megabytes as usize) << 20
    }

    /// Whether the same net plays under these options and under `other`.
    pub fn has_same_net(&self, other: &Self) -> bool {
        self.eval_file == other.eval_file
            && self.fv_scale == other.fv_scale
            && self.buckets == other.buckets
    }

    /// The name, the value and the range of each numeric option.
    fn spins(&mut self) -> [(&'static str, &mut u64, RangeInclusive<u64>); 10] {
        [
            ("FV_SCALE", &mut self.fv_scale, 0..=MAX_FV_SCALE as u64),
            ("Threads", &mut self.threads, 1..=MAX_THREADS as u64),
            ("USI_Hash", &mut self.hash_megabytes, 1..=MAX_HASH_MEGABYTES as u64),
            ("MultiPV", &mut self.lines, 1..=600),
            ("NodesLimit", &mut self.nodes_limit, 0..=i32::MAX as u64),
            ("MoveOverhead", &mut self.overhead_milliseconds, 0..=10_000),
            ("MaxMovesToDraw", &mut self.max_game_moves, 0..=100_000),
            ("BookMoves", &mut self.book_moves, 0..=10_000),
            ("BookEvalDiff", &mut self.book_margin, 0..=99_999),
            ("BookMaxDeficit", &mut self.book_limit, 0..=99_999),
        ]
    }

    /// The name, the value and the default of each option that names a file.
    fn files(&mut self) -> [(&'static str, &mut String, &'static str); 4] {
        [
            ("EvalFile", &mut self.eval_file, DEFAULT_MODEL),
            ("MatePredictor", &mut self.mate_predictor, DEFAULT_MODEL),
            ("MovePolicy", &mut self.move_policy, DEFAULT_MODEL),
            ("BookFile", &mut self.book_file, NO_BOOK),
        ]
    }

    /// The `option` lines that answer `usi`.
    pub fn declarations() -> Vec<String> {
        let mut defaults = Self::default();
        let spins = defaults.spins().map(|(name, default, range)| {
            format!(
                "option name {name} type spin default {default} min {} max {}",
                range.start(),
                range.end()
            )
        });
        let files = defaults.files().map(|(name, _, default)| {
            format!("option name {name} type filename default {default}")
        });
        let combo = |name: &str, default: &str, values: &[&str]| {
            format!("option name {name} type combo default {default} var {}", values.join(" var "))
        };
        let rules = ENTERING_KING_RULES.map(|(name, _)| name);
        let others = [
            "option name USI_Ponder type check default false".to_owned(),
            "option name USI_OwnBook type check default true".to_owned(),
            combo("EnteringKingRule", rules[0], &rules),
            combo("MateSearch", MateSearch::default().name(), &MateSearch::NAMES),
            format!("option name Buckets type string default {AUTO}"),
        ];
        files.into_iter().chain(spins).chain(others).collect()
    }

    /// Sets an option from what follows `setoption`.
    pub fn set(&mut self, text: &str) -> Result<(), String> {
        let text = text.strip_prefix("name ").ok_or("write `setoption name NAME value VALUE`")?;
        let (name, value) = text.split_once(" value").unwrap_or((text, ""));
        let name = name.trim();
        let value = value.trim();
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        if let Some((_, file, default)) = self.files().into_iter().find(|(name, ..)| is(name)) {
            let path = value.trim_matches('"');
            *file = if matches!(path, "" | "<empty>") { default } else { path }.into();
        } else if let Some((name, place, range)) =
            self.spins().into_iter().find(|(name, ..)| is(name))
        {
            *place = parse_spin(name, value, range)?;
        } else if let Some((place, range)) = self.parameters.named(name) {
            *place = parse_spin(name, value, range)?;
        } else if is("MateSearch") {
            self.mate_search = MateSearch::named(value)?;
        } else if is("Buckets") {
            let is_named = !matches!(value, "" | "<empty>" | AUTO);
            self.buckets = is_named.then(|| value.parse()).transpose()?;
        } else if is("EnteringKingRule") {
            self.entering_king_rule =
                parse_choice("EnteringKingRule", value, &ENTERING_KING_RULES)?;
        } else if is("USI_OwnBook") {
            self.uses_book =
                parse_choice("USI_OwnBook", value, &[("true", true), ("false", false)])?;
        } else if is("BookDir") {
            return Err("there is no option BookDir; give BookFile the book's whole path".into());
        // Whether to ponder is the GUI's decision, so there is nothing to remember.
        } else if !is("USI_Ponder") {
            let declared = Self::declarations();
            let names = declared.iter().filter_map(|line| line.split(' ').nth(2));
            return Err(format!(
                "there is no option `{}`; {}",
                excerpt(name),
                suggestion(name, names)
            ));
        }
        Ok(())
    }
}

/// The `value` of the option `name`, which must be a number in `range`.
pub fn parse_spin<T>(name: &str, value: &str, range: RangeInclusive<T>) -> Result<T, String>
where
    T: FromStr + PartialOrd + Display,
{
    value.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
        format!("{name} takes {} to {}, not `{}`", range.start(), range.end(), excerpt(value))
    })
}

fn parse_choice<T: Copy>(name: &str, value: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let choice = choices.iter().find(|(known, _)| known.eq_ignore_ascii_case(value));
    choice.map(|&(_, choice)| choice).ok_or_else(|| {
        let hint = suggestion(value, choices.iter().map(|&(known, _)| known));
        format!("{name} cannot be `{}`; {hint}", excerpt(value))
    })
}
