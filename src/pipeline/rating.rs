//! The match that rates each generation's net.
//!
//! A lead of several hundred Elo cannot be measured, so a net that is far ahead becomes the *anchor*:
//! later ones play it in place of the test opponent, and their leads are added to its own.

use std::collections::BTreeMap;
use std::path::Path;

use tracing::warn;

use crate::eval;
use crate::model::Checkpoint;
use crate::objective::style::Style;
use crate::play::{Elo, Limit, Match, Openings, PlayerSpec, Rules};
use crate::recipe::Recipe;
use crate::shogi::Color;
use crate::support::{ProgressMonitor, Result, random};
use crate::train::TrainState;
use crate::train::run_dir::Anchor;

pub const ANCHORS_FOLDER: &str = "anchors";
/// The lead at which a net may become the anchor.
const ANCHOR_LEAD: f64 = 200.0;
/// An anchor's error stays in all later ratings, so its match is this many times as long.
const ANCHOR_GAMES_FACTOR: u64 = 3;

pub struct GenerationTest<'a> {
    openings: &'a Openings,
    test_opponent: PlayerSpec,
    monitor: &'a dyn ProgressMonitor,
}

#[derive(Default)]
pub struct TestResult {
    /// The lead over the test opponent. `None` if the recipe asks for no games.
    pub elo: Option<Elo>,
    /// The file of the anchor that was played, if one was.
    pub anchor: Option<String>,
    /// The fraction of the games in which the net reached each of the recipe's styles.
    pub styles: BTreeMap<String, f64>,
}

impl<'a> GenerationTest<'a> {
    /// The test of a run of `recipe`. A residual's `base` is needed only if the test plays that.
    pub fn new(
        recipe: &Recipe,
        base: impl FnOnce() -> Result<Checkpoint>,
        openings: &'a Openings,
        monitor: &'a dyn ProgressMonitor,
    ) -> Result<Self> {
        let name = &recipe.selfplay.test_opponent;
        let limit = Limit::Nodes(recipe.selfplay.test_nodes);
        let test_opponent = if recipe.tests_against_base() {
            PlayerSpec::from_evaluator(name, eval::from_checkpoint(&base()?)?, limit)
        } else {
            PlayerSpec::open(name, &[], limit)?
        };
        Ok(Self { openings, test_opponent, monitor })
    }

    /// Rates the net that `state` has trained on a generation of so many `games`, under `recipe`.
    pub fn rate(&self, state: &mut TrainState, recipe: &Recipe, games: u64) -> Result<TestResult> {
        let config = &recipe.selfplay;
        if config.test_games == 0 {
            return Ok(TestResult::default());
        }
        let generation = state.progress.generations + 1;
        let pairs = (config.test_fraction * games as f64 / 2.0) as u64;
        let games = config.test_games.max(2 * pairs);
        let (opponent, anchor) = self.opponent(&state.dir().path, state.progress.anchor.as_ref());
        let player = PlayerSpec::from_evaluator("keiko", state.evaluator()?, opponent.limit);
        let players = [player, opponent];
        let seed = |purpose| random::derive(recipe.training.seed, purpose, generation);

        let (mut lead, styles) = self.play(&players, recipe, games, seed("test"))?;
        let longer_match = |purpose| -> Result<Elo> {
            Ok(self.play(&players, recipe, ANCHOR_GAMES_FACTOR * games, seed(purpose))?.0)
        };
        let is_next_anchor =
            lead.elo >= ANCHOR_LEAD && longer_match("candidate")?.elo >= ANCHOR_LEAD / 2.0;
        if is_next_anchor {
            // Both earlier matches were picked for their results, so they would overrate the net.
            lead = longer_match("anchor")?;
        }
        let elo = anchor.as_ref().map_or(lead, |anchor| chained(anchor, lead));
        if is_next_anchor {
            let file = format!("{ANCHORS_FOLDER}/{generation:04}.safetensors");
            state.checkpoint()?.save(state.dir().path.join(&file))?;
            state.progress.anchor = Some(Anchor { file, elo: elo.elo, elo_error: elo.elo_error });
        }
        Ok(TestResult { elo: Some(elo), anchor: anchor.map(|anchor| anchor.file), styles })
    }

    /// The `anchor` of the run in `folder` if it can be read, and else the test opponent.
    fn opponent(&self, folder: &Path, anchor: Option<&Anchor>) -> (PlayerSpec, Option<Anchor>) {
        if let Some(anchor) = anchor {
            match eval::open(folder.join(&anchor.file)) {
                Ok(net) => {
                    let player =
                        PlayerSpec::from_evaluator("anchor", net, self.test_opponent.limit);
                    return (player, Some(anchor.clone()));
                }
                Err(error) => warn!("{error}; the test plays {}", self.test_opponent.name),
            }
        }
        (self.test_opponent.clone(), None)
    }

    /// The first player's lead, and the fraction of the games in which it reached each style.
    fn play(
        &self,
        players: &[PlayerSpec; 2],
        recipe: &Recipe,
        games: u64,
        seed: u64,
    ) -> Result<(Elo, BTreeMap<String, f64>)> {
        let openings = &self.openings.reseeded(seed);
        let test = Match { players, openings, rules: Rules::default(), games, sprt: None, seed };
        play_with_styles(&test, &recipe.rewards.styles, self.monitor)
    }
}

/// Plays `test`. Returns the first player's lead, and the fraction of the games in which it reached
/// each of `styles`.
pub fn play_with_styles(
    test: &Match,
    styles: &[Style],
    monitor: &dyn ProgressMonitor,
) -> Result<(Elo, BTreeMap<String, f64>)> {
    let mut fractions = BTreeMap::new();
    let (stats, outcome) = test.play(monitor, |game, stats| {
        let side =
            if stats.results.games().is_multiple_of(2) { Color::WHITE } else { Color::BLACK };
        for style in styles {
            let reached = f64::from(style.is_reached(game, side));
            *fractions.entry(style.name.clone()).or_default() += reached / test.games as f64;
        }
        Ok(())
    });
    outcome?;
    Ok((stats.results.elo(), fractions))
}

/// The rating of a net with this `lead` over `anchor`. The two come from different games.
fn chained(anchor: &Anchor, lead: Elo) -> Elo {
    Elo { elo: anchor.elo + lead.elo, elo_error: anchor.elo_error.hypot(lead.elo_error) }
}
