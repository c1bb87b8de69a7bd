//! Replaces the scores in data with a player's.

use super::Entrant;
use super::player::Player;
use crate::data::Record;
use crate::data::convert::Relabel;
use crate::shogi::{Action, Game, Score, setup};
use crate::support::{Error, Monitor, Result, parallel};
use crate::usi::Answer;

/// One for each thread.
pub fn relabellers<'a>(entrant: &'a Entrant, monitor: &'a dyn Monitor) -> Result<Vec<Relabel<'a>>> {
    parallel::workers(u64::MAX, || {
        let mut player = entrant.player()?;
        Ok(Box::new(move |record: &mut Record| rescore(record, entrant, player.as_mut(), monitor))
            as Relabel)
    })
}

/// Games keep their moves. Single positions take the player's move as well.
fn rescore(
    record: &mut Record,
    entrant: &Entrant,
    player: &mut dyn Player,
    monitor: &dyn Monitor,
) -> Result<()> {
    player.new_game(0)?;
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
        answer.map_err(|fault| {
            let sfen = setup::to_sfen(&game.state());
            Error::Failed(format!(
                "{} failed ({fault}) on `{sfen}`; check that it takes `go nodes`",
                entrant.name
            ))
        })
    };
    match record {
        Record::Game(record) if setup::require_kings(&record.start).is_err() => {}
        Record::Game(record) => {
            let mut game = Game::new(&record.start);
            for ply in &mut record.plies {
                ply.score = ask(&game)?.score;
                game.play(ply.mv).expect("the moves are legal");
            }
        }
        Record::Positions(samples) => {
            for sample in samples {
                let answer = ask(&Game::new(&sample.state))?;
                sample.score = answer.score;
                if let Action::Move(mv) = answer.action {
                    sample.mv = mv;
                }
            }
        }
    }
    Ok(())
}
