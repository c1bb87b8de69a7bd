//! Matches between models and USI engines, and their Elo.
//!
//! ```
//! use keiko::play::{Limit, Match, Openings, PlayerSpec};
//!
//! let players = [
//!     PlayerSpec::open("material", &[], Limit::Nodes(200))?,
//!     PlayerSpec::open("random", &[], Limit::Nodes(200))?,
//! ];
//! let openings = Openings::random(1);
//! let results = Match::new(&players, &openings, 2).run(&keiko::Silent)?.results;
//! assert_eq!(results.games(), 2);
//! println!("{} wins, Elo {}", results.wins, results.elo());
//! # Ok::<(), keiko::Error>(())
//! ```

mod elo;
mod limit;
mod matches;
mod openings;
mod options;
mod player;
mod referee;
pub(crate) mod rescore;
mod spec;
mod temperature;
pub(crate) mod tune;
mod versions;

pub(crate) use elo::SprtVerdict;
pub use elo::{Elo, MatchResults, Sprt};
pub use limit::Limit;
pub use matches::{Match, MatchStats};
pub use openings::Openings;
pub(crate) use options::SearchOptions;
pub use referee::Rules;
pub(crate) use referee::{MoveStats, PlayedGame, Referee};
pub use spec::PlayerSpec;
#[cfg(feature = "train")]
pub(crate) use spec::engine_command;
pub(crate) use spec::model_of_player;
pub(crate) use temperature::PolicyFigures;
pub(crate) use versions::Versions;

pub use crate::search::Clock;
