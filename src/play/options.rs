//! The options of a model that plays in Keiko's search.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use crate::eval::Evaluator;
use crate::mate::{MateSearch, Predictor};
use crate::search::{
    DEFAULT_CONTEMPT, LeafCache, MAX_HASH_MEGABYTES, MAX_THREADS, MovePolicy, Parameters,
    PolicyConfig, Searcher,
};
use crate::support::{Error, Result, suggestion};
use crate::usi::parse_spin;

/// How a model plays.
#[derive(Clone)]
pub struct SearchOptions {
    /// Samples from the Boltzmann policy, in place of taking the best move.
    pub policy: Option<PolicyConfig>,
    /// Where the policy leaves the results of its searches.
    pub leaves: Option<Arc<LeafCache>>,
    pub contempt: i32,
    /// The number of search threads beside the main one.
    pub helpers: usize,
    pub hash_bytes: Option<usize>,
    pub mate_search: MateSearch,
    pub predictor: Arc<Predictor>,
    pub move_policy: Arc<MovePolicy>,
    pub parameters: Parameters,
}

impl Default for SearchOptions {
    fn default() -> Self {
        Self {
            policy: None,
            leaves: None,
            contempt: DEFAULT_CONTEMPT,
            helpers: 0,
            hash_bytes: None,
            mate_search: MateSearch::default(),
            predictor: Predictor::built_in(),
            move_policy: MovePolicy::built_in(),
            parameters: Parameters::default(),
        }
    }
}

pub fn parse_number<T>(key: &str, value: &str, range: RangeInclusive<T>) -> Result<T>
where
    T: FromStr + PartialOrd + Display,
{
    parse_spin(key, value, range).map_err(Error::Invalid)
}

impl SearchOptions {
    pub(super) fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let number = |range| parse_number::<usize>(key, value, range);
        match (key, &mut self.policy) {
            ("Threads", None) => self.helpers = number(1..=MAX_THREADS)? - 1,
            ("Contempt", None) => self.contempt = number(0..=10_000)? as i32,
            ("MateSearch", None) => {
                self.mate_search = MateSearch::named(value).map_err(Error::Invalid)?;
            }
            ("MatePredictor", None) => self.predictor = Predictor::open(Path::new(value))?,
            ("MovePolicy", None) => self.move_policy = MovePolicy::open(Path::new(value))?,
            (_, None) if let Some((place, range)) = self.parameters.named(key) => {
                *place = parse_number(key, value, range)?;
            }
            ("USI_Hash", _) => self.hash_bytes = Some(number(1..=MAX_HASH_MEGABYTES)? << 20),
            ("Temperature", Some(policy)) => policy.temperature = number(1..=100_000)? as f32,
            ("Window", Some(policy)) => {
                policy.window = number(1..=PolicyConfig::MAX_WINDOW.into())? as f32;
            }
            ("Depth", Some(policy)) => {
                policy.depth = number(0..=PolicyConfig::MAX_DEPTH.into())? as u8;
            }
            _ => return Err(self.unknown(key)),
        }
        Ok(())
    }

    /// The value of the option `key`, if it is a number with a default.
    pub(super) fn number(&self, key: &str) -> Option<i64> {
        match (key, self.policy) {
            ("Threads", None) => Some(self.helpers as i64 + 1),
            ("Contempt", None) => Some(self.contempt.into()),
            ("Temperature", Some(policy)) => Some(policy.temperature as i64),
            ("Window", Some(policy)) => Some(policy.window as i64),
            ("Depth", Some(policy)) => Some(policy.depth.into()),
            _ => { self.parameters }.named(key).map(|(value, _)| i64::from(*value)),
        }
    }

    fn unknown(&self, key: &str) -> Error {
        const OF_A_SEARCH: [&str; 8] = [
            "Threads",
            "Contempt",
            "USI_Hash",
            "MateSearch",
            "MatePredictor",
            "MovePolicy",
            "FV_SCALE",
            "Buckets",
        ];
        let hint = match self.policy {
            Some(_) => suggestion(key, ["Temperature", "Window", "Depth", "USI_Hash"]),
            // The search's constants are too many to list unasked.
            None if key.contains('_') && !key.starts_with("USI") => {
                suggestion(key, Parameters::NAMES.iter().copied().chain(OF_A_SEARCH))
            }
            None => suggestion(key, OF_A_SEARCH),
        };
        Error::invalid(format!("this player has no option `{key}`; {hint}"))
    }

    /// A searcher under these options, for searches of so many `nodes`.
    pub(super) fn searcher(
        &self,
        evaluator: &dyn Evaluator,
        nodes: Option<u64>,
    ) -> Result<Searcher> {
        let hash_bytes = self.hash_bytes.unwrap_or(Searcher::hash_bytes_for(nodes));
        let mut searcher = Searcher::new(evaluator, hash_bytes, 1 + self.helpers)?;
        searcher.policy = Arc::clone(&self.move_policy);
        searcher.parameters = self.parameters;
        searcher.set_mate_search(self.mate_search, &self.predictor);
        Ok(searcher)
    }
}
