//! Tunes a player's numeric options by games against itself.

mod folder;
mod spsa;

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::path::Path;
use std::time::{Duration, Instant};

pub use folder::PLOT_FILE;
use folder::{Folder, Settings};
pub use spsa::{Parameter, Spsa, Trajectory};
use tracing::info;

use super::{Openings, PlayerSpec, Referee, Rules};
use crate::shogi::{Color, Outcome};
use crate::support::{ProgressMonitor, Result, parallel};

const TIME_BETWEEN_SAVES: Duration = Duration::from_secs(10);

pub struct Tuning<'a> {
    pub player: &'a PlayerSpec,
    pub spsa: &'a Spsa,
    pub openings: &'a Openings,
    pub rules: Rules,
}

impl Tuning<'_> {
    /// Plays the pairs that the folder `out` lacks. `observe` sees the values whenever they are saved, and
    /// so at the end, however that comes.
    pub fn run(
        &self,
        out: &Path,
        monitor: &dyn ProgressMonitor,
        mut observe: impl FnMut(&Trajectory) -> Result<()>,
    ) -> Result<()> {
        let Self { player, spsa, .. } = *self;
        let (folder, mut results, versions) = Folder::open(out, &self.settings())?;
        let pairs = results.len()..spsa.pairs as usize;
        if !results.is_empty() {
            info!("{} has {} of its {} games", out.display(), 2 * pairs.start, 2 * pairs.end);
            versions.warn_of_changes(out, player.is_builtin, player.uses_our_search());
        }
        let trajectory = RefCell::new(spsa.trajectory(&results));
        let mut save =
            |results: &[i8]| folder.save(results).and_then(|()| observe(&trajectory.borrow()));
        save(&results)?;

        monitor.begin("tuning", "games", 2 * pairs.start as u64, 2 * spsa.pairs);
        let workers = parallel::workers(spsa.concurrency() as u64, || Ok(()))?;
        let ahead = spsa.concurrency() / workers.len();
        let jobs = pairs.map(|pair| Ok((pair as u64, trajectory.borrow().players(pair))));
        let play = |(): &mut (), (pair, values)| self.play_pair(pair, values, monitor);
        let mut last_save = Instant::now();
        let outcome = parallel::in_order_within(ahead, workers, jobs, play, |result| {
            results.push(result);
            trajectory.borrow_mut().add(result);
            monitor.advance(2);
            if last_save.elapsed() >= TIME_BETWEEN_SAVES {
                save(&results)?;
                last_save = Instant::now();
            }
            Ok(ControlFlow::Continue(()))
        });
        save(&results)?;
        outcome
    }

    fn settings(&self) -> Settings<'_> {
        let limit = self.player.limit;
        Settings {
            spsa: self.spsa,
            player: &self.player.identity,
            limit: limit.go([limit.clock().unwrap_or_default(); 2], Color::BLACK).to_string(),
            openings: self.openings.identity(),
            max_moves: self.rules.max_moves,
            resign_score: self.rules.resign_score,
        }
    }

    /// The wins less the losses of the player with the first `values`. Each pair has its own players,
    /// since an engine may read an option only as it starts.
    fn play_pair(
        &self,
        pair: u64,
        values: [Vec<i64>; 2],
        monitor: &dyn ProgressMonitor,
    ) -> Result<i8> {
        monitor.check_interrupt()?;
        let player = |values: &Vec<i64>| self.player.with_options(&self.spsa.options(values));
        let players = [player(&values[0])?, player(&values[1])?];
        let mut referee = Referee::new(&players, self.rules)?;
        let mut lead = 0;
        for index in [2 * pair, 2 * pair + 1] {
            let game = referee.play_nth(index, self.openings.get(pair), self.spsa.seed, monitor)?;
            lead += match Outcome::of(game.record.ending.winner, game.first) {
                Outcome::Win => 1,
                Outcome::Draw => 0,
                Outcome::Loss => -1,
            };
        }
        Ok(lead)
    }
}
