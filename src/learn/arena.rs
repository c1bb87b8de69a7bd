//! Where a run's games are played and kept, and where each generation is tested.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::Recipe;
use crate::data::{Dataset, ReadOptions};
use crate::eval::Evaluator;
use crate::play::contest::Match;
use crate::play::selfplay::SelfPlay;
use crate::play::{Entrant, Limit, Manner, Openings, Rules, Scoreboard, shards};
use crate::shogi::Color;
use crate::support::files::{create_folder, remove_unfinished};
use crate::support::{Error, Monitor, Result, Silent, random};

pub struct Arena<'a> {
    recipe: &'a Recipe,
    out: &'a Path,
    openings: Openings,
    opponent: Option<Entrant>,
    examiner: Entrant,
}

impl<'a> Arena<'a> {
    pub fn new(recipe: &'a Recipe, out: &'a Path, monitor: &dyn Monitor) -> Result<Self> {
        let cycle = &recipe.selfplay;
        let opponent = |name: &String| {
            Entrant::open(name, &[], Limit::Nodes(cycle.opponent_nodes.unwrap_or(cycle.nodes)))
        };
        Ok(Self {
            openings: Openings::new(
                cycle.openings.as_deref(),
                cycle.random_plies.map(usize::from),
                recipe.training.seed,
                monitor,
            )?,
            opponent: cycle.opponent.as_ref().map(opponent).transpose()?,
            examiner: Entrant::open(&cycle.test_opponent, &[], Limit::Nodes(cycle.test_nodes))?,
            recipe,
            out,
        })
    }

    pub fn folder(&self, generation: u64) -> PathBuf {
        self.out.join("games").join(format!("{generation:04}"))
    }

    /// Plays the games that a generation lacks, until `until` says stop; but a few in any case.
    pub fn play(&self, generation: u64, evaluator: &dyn Evaluator, until: &Until) -> Result<()> {
        const FEWEST_GAMES: u64 = 8;
        let (cycle, folder) = (&self.recipe.selfplay, self.folder(generation));
        create_folder(&folder).and_then(|()| remove_unfinished(&folder))?;
        let policy =
            self.recipe.objective.follows_policy().then(|| self.recipe.horizon_in(generation));
        let manner = Manner { policy, contempt: cycle.contempt.into(), ..Manner::default() };
        let own = Entrant::of("keiko", evaluator.fork(), manner, Limit::Nodes(cycle.nodes));
        let entrants: Vec<Entrant> = [own].into_iter().chain(self.opponent.clone()).collect();
        let seed = random::derive(self.recipe.training.seed, "generation", generation);
        let selfplay = SelfPlay {
            entrants: &entrants,
            openings: &self.openings.reseeded(seed),
            rules: self.recipe.rules(),
            seed,
        };
        match selfplay.fill(&folder, 0..cycle.games_in(generation), until) {
            Err(Error::Interrupted) => selfplay
                .fill(&folder, 0..FEWEST_GAMES.min(cycle.games_in(generation)), until.monitor)
                .map(drop),
            outcome => outcome.map(drop),
        }
    }

    /// Also tells in what share of the games the model reached each style.
    pub fn test(
        &self,
        generation: u64,
        evaluator: Box<dyn Evaluator>,
        monitor: &dyn Monitor,
    ) -> Result<(Scoreboard, BTreeMap<String, f64>)> {
        let (cycle, seed) =
            (&self.recipe.selfplay, random::derive(self.recipe.training.seed, "test", generation));
        let entrants = [
            Entrant::of("keiko", evaluator, Manner::default(), Limit::Nodes(cycle.test_nodes)),
            self.examiner.clone(),
        ];
        let contest = Match {
            entrants: &entrants,
            openings: &self.openings.reseeded(seed),
            rules: Rules::default(),
            games: cycle.test_games,
            sprt: None,
            seed,
        };
        let mut styles = BTreeMap::new();
        let (standing, outcome) = contest.play(monitor, |game, standing| {
            let side =
                if standing.board.games().is_multiple_of(2) { Color::WHITE } else { Color::BLACK };
            for style in &self.recipe.rewards.styles {
                *styles.entry(style.name.clone()).or_default() +=
                    f64::from(style.is_reached(game, side)) / cycle.test_games as f64;
            }
            Ok(())
        });
        outcome.map(|()| (standing.board, styles))
    }

    /// A generation's games and positions.
    pub fn count(&self, generation: u64) -> Result<(u64, u64)> {
        let folder = self.folder(generation);
        let dataset =
            Dataset::open(std::slice::from_ref(&folder), ReadOptions::default(), &Silent)?;
        let positions = dataset
            .records(&mut dataset.tally(), &Silent)
            .map(|record| Ok(record?.len() as u64))
            .sum::<Result<u64>>()?;
        Ok((shards::stored(&folder)?.iter().map(|games| games.end - games.start).sum(), positions))
    }
}

/// A monitor that also interrupts once `stop` says so.
pub struct Until<'a> {
    pub monitor: &'a dyn Monitor,
    pub stop: &'a (dyn Fn() -> bool + Sync),
}

impl Monitor for Until<'_> {
    fn begin(&self, task: &str, unit: &str, done: u64, total: u64) {
        self.monitor.begin(task, unit, done, total);
    }

    fn advance(&self, units: u64) {
        self.monitor.advance(units);
    }

    fn interrupted(&self) -> bool {
        self.monitor.interrupted() || (self.stop)()
    }
}
