//! Tunes a player's numeric options by games against itself.

mod folder;
mod spsa;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::Path;
use std::time::{Duration, Instant};

pub use folder::PLOT_FILE;
use folder::{Folder, Settings};
pub use spsa::{Parameter, Spsa, Trajectory};
use tracing::{info, warn};

use super::{Openings, PlayerSpec, Referee, Rules};
use crate::shogi::{Outcome, Reason};
use crate::support::{Error, ProgressMonitor, Result, parallel};

const TIME_BETWEEN_SAVES: Duration = Duration::from_secs(10);

/// The games that were lost by a fault, such as an illegal move or a loss on time.
#[derive(Default)]
struct Faults {
    games: u64,
    by_reason: BTreeMap<Reason, u64>,
}

impl Faults {
    /// Counts the `endings` of a pair, and fails once faults decide most games.
    fn add(&mut self, endings: [Reason; 2]) -> Result<()> {
        const MIN_FAULTS: u64 = 6;
        self.games += 2;
        for reason in endings.into_iter().filter(|reason| reason.is_fault()) {
            *self.by_reason.entry(reason).or_default() += 1;
        }
        let faults: u64 = self.by_reason.values().sum();
        if faults >= MIN_FAULTS && 2 * faults > self.games {
            let cure = "try the player in a match, also at both ends of each range";
            return Err(Error::Failed(format!("faults have decided most games; {cure}")));
        }
        Ok(())
    }

    fn warn(&self) {
        for (reason, count) in &self.by_reason {
            warn!("{count} of {} games were lost by a fault: {reason}", self.games);
        }
    }
}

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
        let mut faults = Faults::default();
        let outcome = parallel::in_order_within(ahead, workers, jobs, play, |(result, endings)| {
            faults.add(endings)?;
            results.push(result);
            trajectory.borrow_mut().add(result);
            monitor.advance(2);
            if last_save.elapsed() >= TIME_BETWEEN_SAVES {
                save(&results)?;
                last_save = Instant::now();
            }
            Ok(ControlFlow::Continue(()))
        });
        faults.warn();
        save(&results)?;
        outcome
    }

    fn settings(&self) -> Settings<'_> {
        Settings {
            spsa: self.spsa,
            player: &self.player.identity,
            limit: self.player.limit.identity(),
            openings: self.openings.identity(),
            max_moves: self.rules.max_moves,
            resign_score: self.rules.resign_score,
        }
    }

    /// The wins less the losses of the player with the first `values`, and how each game ended. Each
    /// pair has its own players, since an engine may read an option only as it starts.
    fn play_pair(
        &self,
        pair: u64,
        values: [Vec<i64>; 2],
        monitor: &dyn ProgressMonitor,
    ) -> Result<(i8, [Reason; 2])> {
        monitor.check_interrupt()?;
        let player = |values: &Vec<i64>| self.player.with_options(&self.spsa.options(values));
        let players = [player(&values[0])?, player(&values[1])?];
        let mut referee = Referee::new(&players, self.rules)?;
        let mut lead = 0;
        let mut endings = [Reason::Unfinished; 2];
        for (index, ending) in (2 * pair..).zip(&mut endings) {
            let game = referee.play_nth(index, self.openings.get(pair), self.spsa.seed, monitor)?;
            *ending = game.record.ending.reason;
            lead += match Outcome::of(game.record.ending.winner, game.first) {
                Outcome::Win => 1,
                Outcome::Draw => 0,
                Outcome::Loss => -1,
            };
        }
        Ok((lead, endings))
    }
}
