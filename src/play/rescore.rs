//! Replaces the scores in data with a player's.

use std::sync::atomic::{AtomicU64, Ordering};

use super::PlayerSpec;
use super::player::Player;
use crate::data::Record;
use crate::data::convert::Relabel;
use crate::shogi::{Action, Game, Reason, Score, setup};
use crate::support::{Error, ProgressMonitor, Result, parallel};
use crate::usi::Answer;

/// A rescoring function for each thread. A position that the player gives no exact score keeps the
/// one that it had, and is counted in `unanswered`.
pub fn relabellers<'a>(
    spec: &'a PlayerSpec,
    unanswered: &'a AtomicU64,
    monitor: &'a dyn ProgressMonitor,
) -> Result<Vec<Relabel<'a>>> {
    parallel::workers(u64::MAX, || {
        let mut rescorer = Rescorer { spec, player: spec.start()?, unanswered, monitor };
        let relabel: Relabel = Box::new(move |record: &mut Record| rescorer.rescore(record));
        Ok(relabel)
    })
}

struct Rescorer<'a> {
    spec: &'a PlayerSpec,
    player: Box<dyn Player>,
    unanswered: &'a AtomicU64,
    monitor: &'a dyn ProgressMonitor,
}

impl Rescorer<'_> {
    /// Replaces the scores of `record`. Games keep their moves, and single positions take the
    /// player's.
    fn rescore(&mut self, record: &mut Record) -> Result<()> {
        self.player.new_position()?;
        match record {
            Record::Game(record) if setup::require_kings(&record.start).is_err() => {}
            Record::Game(record) => {
                let mut game = Game::new(&record.start);
                for ply in &mut record.plies {
                    ply.score = self.search(&game)?.score.or(ply.score);
                    game.play(ply.mv).expect("the moves are legal");
                }
            }
            Record::Positions(samples) => {
                for sample in samples {
                    let answer = self.search(&Game::new(&sample.state))?;
                    sample.score = answer.score.or(sample.score);
                    if let Action::Move(mv) = answer.action
                        && answer.score.is_some()
                    {
                        sample.mv = mv;
                    }
                }
            }
        }
        Ok(())
    }

    fn search(&mut self, game: &Game) -> Result<Answer> {
        if game.position().is_mated() {
            let score = Some(Score::mated_in(0));
            return Ok(Answer { action: Action::Resign, score, nodes: 0 });
        }
        let go = self.spec.limit.go(Default::default(), game.turn());
        let answer = self.player.choose(game, &go);
        self.monitor.check_interrupt()?;
        let answer = answer.map_err(|fault| self.error(fault, game))?;
        if answer.score.is_none() {
            self.unanswered.fetch_add(1, Ordering::Relaxed);
        }
        Ok(answer)
    }

    fn error(&mut self, fault: Reason, game: &Game) -> Error {
        let name = &self.spec.name;
        let sfen = setup::to_sfen(&game.state());
        let output =
            self.player.take_last_output().map_or(String::new(), |text| format!("; {text}"));
        Error::Failed(format!(
            "{name} failed ({fault}) on `{sfen}`{output}; check that it takes `go nodes`"
        ))
    }
}
