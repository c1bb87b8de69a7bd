//! Replaces the scores in data with a player's.

use std::sync::atomic::{AtomicU64, Ordering};

use super::Entrant;
use super::player::Player;
use crate::data::Record;
use crate::data::convert::Relabel;
use crate::shogi::{Action, Game, Score, setup};
use crate::support::{Error, Monitor, Result, parallel};
use crate::usi::Answer;

/// One for each thread. A position that the player gives no exact score keeps the one that it had,
/// and is counted in `unanswered`.
pub fn relabellers<'a>(
    entrant: &'a Entrant,
    unanswered: &'a AtomicU64,
    monitor: &'a dyn Monitor,
) -> Result<Vec<Relabel<'a>>> {
    parallel::workers(u64::MAX, || {
        let mut player = entrant.player()?;
        Ok(Box::new(move |record: &mut Record| {
            rescore(record, entrant, player.as_mut(), unanswered, monitor)
        }) as Relabel)
    })
}

/// Games keep their moves. Single positions take the player's move as well.
fn rescore(
    record: &mut Record,
    entrant: &Entrant,
    player: &mut dyn Player,
    unanswered: &AtomicU64,
    monitor: &dyn Monitor,
) -> Result<()> {
    player.new_position()?;
    let mut ask = |game: &Game| {
        if game.position().is_mated() {
            return Ok(Answer {
                action: Action::Resign,
                score: Some(Score::mated_in(0)),
                nodes: 0,
            });
        }
        let answer = player.choose(game, &entrant.limit.go(Default::default(), game.turn()));
        monitor.check_interrupt()?;
        if answer.is_ok_and(|answer| answer.score.is_none()) {
            unanswered.fetch_add(1, Ordering::Relaxed);
        }
        answer.map_err(|fault| {
            let sfen = setup::to_sfen(&game.state());
            let words =
                player.take_last_words().map_or(String::new(), |words| format!("; {words}"));
            Error::Failed(format!(
                "{} failed ({fault}) on `{sfen}`{words}; check that it takes `go nodes`",
                entrant.name
            ))
        })
    };
    match record {
        Record::Game(record) if setup::require_kings(&record.start).is_err() => {}
        Record::Game(record) => {
            let mut game = Game::new(&record.start);
            for ply in &mut record.plies {
                ply.score = ask(&game)?.score.or(ply.score);
                game.play(ply.mv).expect("the moves are legal");
            }
        }
        Record::Positions(samples) => {
            for sample in samples {
                let answer = ask(&Game::new(&sample.state))?;
                sample.score = answer.score.or(sample.score);
                if let (Action::Move(mv), Some(_)) = (answer.action, answer.score) {
                    sample.mv = mv;
                }
            }
        }
    }
    Ok(())
}
