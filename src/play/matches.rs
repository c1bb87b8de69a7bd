//! A match: each opening is played twice, with the colours swapped.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::{MatchResults, MoveStats, Openings, PlayedGame, PlayerSpec, Referee, Rules, Sprt};
use crate::data::GameRecord;
use crate::shogi::{Outcome, Reason};
use crate::support::{ProgressMonitor, Result, parallel};

/// A match between two players. Each opening is played twice, with the colours swapped.
#[non_exhaustive]
pub struct Match<'a> {
    /// The two players. Results are the first one's.
    pub players: &'a [PlayerSpec; 2],
    /// Where the games start.
    pub openings: &'a Openings,
    /// How the games are adjudicated.
    pub rules: Rules,
    /// The number of games to play, unless `sprt` ends the match sooner.
    pub games: u64,
    /// A sequential test that ends the match once it is decided.
    pub sprt: Option<Sprt>,
    /// The seed for the random choices of the players. The openings have their own.
    pub seed: u64,
}

/// What happened in a [`Match`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MatchStats {
    /// The first player's wins, draws and losses.
    pub results: MatchResults,
    /// How many games ended for each reason.
    pub(crate) endings: BTreeMap<Reason, u64>,
    /// For each player, how many games it lost by each kind of fault.
    pub(crate) faults: [BTreeMap<Reason, u64>; 2],
    /// What each player spent.
    pub(crate) move_stats: [MoveStats; 2],
}

impl MatchStats {
    /// Statistics of no games, in which every kind of fault is listed with a count of 0.
    fn new() -> Self {
        let no_faults = BTreeMap::from(Reason::FAULTS.map(|fault| (fault, 0)));
        Self { faults: [no_faults.clone(), no_faults], ..Self::default() }
    }

    fn add(&mut self, game: &PlayedGame) {
        let ending = game.record.ending;
        let outcome = Outcome::of(ending.winner, game.first);
        self.results.add(outcome);
        *self.endings.entry(ending.reason).or_default() += 1;
        if ending.reason.is_fault() {
            let loser = if outcome == Outcome::Win { 1 } else { 0 };
            *self.faults[loser].entry(ending.reason).or_default() += 1;
        }
        for (total, spent) in self.move_stats.iter_mut().zip(game.move_stats) {
            *total += spent;
        }
    }
}

impl<'a> Match<'a> {
    /// A match of `games` games under the default [`Rules`], with seed 0 and no sequential test.
    pub fn new(players: &'a [PlayerSpec; 2], openings: &'a Openings, games: u64) -> Self {
        Self { players, openings, rules: Rules::default(), games, sprt: None, seed: 0 }
    }

    /// Plays the match, as many games at a time as the current rayon pool has threads. The number
    /// of threads does not change the results of deterministic players.
    pub fn run(&self, monitor: &dyn ProgressMonitor) -> Result<MatchStats> {
        let (stats, outcome) = self.play(monitor, |_, _| Ok(()));
        outcome?;
        Ok(stats)
    }

    /// Plays the match, and shows each game to `observe`, in order. The statistics of the finished
    /// games are returned even if an error ends the match.
    pub(crate) fn play(
        &self,
        monitor: &dyn ProgressMonitor,
        mut observe: impl FnMut(&GameRecord, &MatchStats) -> Result<()>,
    ) -> (MatchStats, Result<()>) {
        let mut stats = MatchStats::new();
        let outcome = self.for_each_game(monitor, |game| {
            stats.add(&game);
            monitor.advance(1);
            observe(&game.record, &stats)?;
            let is_decided = self.sprt.is_some_and(|sprt| sprt.verdict(&stats.results).is_some());
            Ok(if is_decided { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        });
        (stats, outcome)
    }

    fn for_each_game(
        &self,
        monitor: &dyn ProgressMonitor,
        consume: impl FnMut(PlayedGame) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let referees = parallel::workers(self.games, || Referee::new(self.players, self.rules))?;
        let play = |referee: &mut Referee, index: u64| {
            referee.play_nth(index, self.openings.get(index / 2), self.seed, monitor)
        };
        monitor.begin("playing", "games", 0, self.games);
        parallel::in_order(referees, (0..self.games).map(Ok), play, consume)
    }
}
