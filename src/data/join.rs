//! Games from the positions of PSV and HCPE, which mark neither a game's gaps nor its end.

use super::{GameRecord, Ply, Sample};
use crate::shogi::{
    Ending, Game, MAX_GAME_MOVES, Outcome, PositionState, Reason, Score, advance, move_between,
    same_position, setup,
};

/// Engines seldom resign while the winner's score is below this, so such a game has lost its end.
const MIN_WINNING_SCORE: Score = Score(2000);

/// Joins neighbouring positions wherever one's move leads to the next, or to within a move of it.
/// A position without a legal move is left out. Whatever stops before the game's end is an excerpt.
pub fn games_of(samples: &[Sample]) -> Vec<GameRecord> {
    let mut games: Vec<GameRecord> = Vec::new();
    let mut reached = None;
    for sample in samples.iter().filter(|sample| has_legal_move(sample)) {
        let is_joined = match (games.last_mut(), &reached) {
            (Some(game), Some(reached)) => lead_to(game, reached, &sample.state),
            _ => false,
        };
        if !is_joined {
            games.push(excerpt_from(sample));
        }
        let game = games.last_mut().expect("a game has begun");
        game.plies.push(Ply { mv: sample.mv, score: sample.score, is_sample: true });
        let mut next = sample.state;
        advance(&mut next, sample.mv);
        reached = Some(next);
    }
    if let Some(last) = games.last_mut().filter(|game| game.is_excerpt()) {
        last.ending = ending_of(last, samples).unwrap_or(last.ending);
    }
    games
}

fn has_legal_move(sample: &Sample) -> bool {
    Game::new(&sample.state).play(sample.mv).is_ok()
}

/// Brings `game` from its last position, `reached`, to `next` with at most one more move. Returns
/// whether that is possible, and leaves room for another.
fn lead_to(game: &mut GameRecord, reached: &PositionState, next: &PositionState) -> bool {
    if game.plies.len() + 2 > MAX_GAME_MOVES {
        return false;
    }
    if same_position(reached, next) {
        return true;
    }
    let Some(mv) = move_between(reached, next) else { return false };
    game.plies.push(Ply { mv, score: None, is_sample: false });
    true
}

/// A game without moves that starts at `sample`.
fn excerpt_from(sample: &Sample) -> GameRecord {
    let ending = sample.outcome.map_or(Ending::UNFINISHED, |outcome| Ending {
        winner: outcome.winner(sample.state.side_to_move),
        reason: Reason::Excerpt,
    });
    let is_start = sample.ply().is_none() && same_position(&sample.state, &setup::START);
    let start = if is_start { *setup::START } else { sample.state };
    GameRecord { start, plies: Vec::new(), ending, names: Default::default() }
}

/// The real ending, if `game`, which is the last that `samples` give, reaches it.
fn ending_of(game: &GameRecord, samples: &[Sample]) -> Option<Ending> {
    let winner = game.ending.winner;
    if let Some(ruled) = game.replay().ending(usize::MAX).filter(|ruled| ruled.winner == winner) {
        return Some(ruled);
    }
    let last = samples.last()?;
    let is_unfiltered = samples.len() > 1
        && game.plies.len() == samples.len()
        && game.plies.iter().all(|ply| ply.is_sample);
    let is_decided = match (last.outcome?, last.score) {
        (Outcome::Win, Some(score)) => score >= MIN_WINNING_SCORE,
        (Outcome::Loss, Some(score)) => -score >= MIN_WINNING_SCORE,
        // Whoever resigns is to move, so the last move is the winner's.
        (Outcome::Loss, None) => false,
        (Outcome::Win, None) | (Outcome::Draw, _) => true,
    };
    let reason = if winner.is_some() { Reason::Resignation } else { Reason::Impasse };
    (is_unfiltered && is_decided).then_some(Ending { winner, reason })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::Color;

    /// The length and the ending of each game that the chosen positions of a won game give.
    fn joined(plies: &[usize]) -> Vec<(usize, Reason)> {
        let game = Game::from_usi("startpos moves 7g7f 3c3d 2g2f 8c8d 2f2e 8d8e 8h2b+").unwrap();
        let mut game = GameRecord::of(&game, Ending::win(Color::BLACK, Reason::Resignation));
        for (ply, score) in game.plies.iter_mut().zip([10, -20, 30, -40, 50, -60, 2000]) {
            ply.score = Some(Score(score));
        }
        let all: Vec<Sample> = game.positions().collect();
        let games = games_of(&plies.iter().map(|&ply| all[ply]).collect::<Vec<_>>());
        assert!(games.iter().all(|game| game.ending.winner == Some(Color::BLACK)));
        games.iter().map(|game| (game.plies.len(), game.ending.reason)).collect()
    }

    #[test]
    fn only_positions_that_reach_the_end_make_a_finished_game() {
        use Reason::{Excerpt, Resignation};
        assert_eq!(joined(&[0, 1, 2, 3, 4, 5, 6]), [(7, Resignation)]);
        assert_eq!(joined(&[3, 4, 5, 6]), [(4, Resignation)]);
        assert_eq!(joined(&[0, 1, 2, 3]), [(4, Excerpt)]);
        assert_eq!(joined(&[0, 1, 4, 5]), [(2, Excerpt), (2, Excerpt)]);
        assert_eq!(joined(&[0, 2, 4]), [(5, Excerpt)]);
        assert_eq!(joined(&[6]), [(1, Excerpt)]);
    }
}
