//! What the readers of text records share: replaying the moves, placing scores, and the ending.

use super::comments::{self, Subject};
use super::{ParseError, ParseResult, Purpose};
use crate::data::{GameRecord, Record};
use crate::shogi::{Ending, Game, Move, PositionState, Reason, Score, setup};
use crate::support::text::excerpt;

/// Why a move of a record cannot be played.
pub enum BadMove {
    /// The record says clearly what was played, and that is against the rules.
    Illegal,
    /// The record does not say what was played.
    Unclear(&'static str),
}

/// Builds a [`GameRecord`] move by move, as a reader finds them.
pub struct GameBuilder {
    game: Game,
    /// The scores of each position so far.
    scores: Vec<PositionScores>,
    /// An illegal move, which may stand in a record as its last.
    foul: Option<ParseError>,
    /// The players' names, by colour.
    pub names: [String; 2],
}

/// The scores of one position, in Black's view.
#[derive(Clone, Copy, Default)]
struct PositionScores {
    /// The score of the player who moved there.
    by_player: Option<Score>,
    /// The score of a later analysis.
    by_analysis: Option<Score>,
}

impl GameBuilder {
    /// A builder of a game from `start`, which must have passed [`setup::check`].
    pub fn new(start: &PositionState) -> Self {
        Self {
            game: Game::new(start),
            scores: vec![PositionScores::default()],
            foul: None,
            names: Default::default(),
        }
    }

    pub fn game(&self) -> &Game {
        &self.game
    }

    /// How many moves the record has shown, an illegal last one included.
    pub fn moves_shown(&self) -> usize {
        self.game.moves().len() + usize::from(self.foul.is_some())
    }

    /// Plays the move that `text`, on line `line`, was read as.
    pub fn play(
        &mut self,
        mv: Result<Move, BadMove>,
        line: u64,
        text: &str,
    ) -> Result<(), ParseError> {
        if let Some(foul) = self.foul.take() {
            return Err(foul);
        }
        let number = self.game.moves().len() + 1;
        let error = |problem: &str| {
            ParseError::at_line(line, format!("`{}`: move {number} {problem}", excerpt(text)))
        };
        match mv {
            Ok(mv) if self.game.is_legal(mv) => {
                self.game.play(mv).map_err(|problem| ParseError::at_line(line, problem))?;
                self.scores.push(PositionScores::default());
            }
            Err(BadMove::Unclear(problem)) => return Err(error(problem)),
            Ok(_) | Err(BadMove::Illegal) => self.foul = Some(error("is illegal")),
        }
        Ok(())
    }

    /// Takes any score from a comment on the latest move. Of several lines, the first counts.
    pub fn comment(&mut self, text: &str) {
        if self.foul.is_some() {
            return;
        }
        let Some((subject, score)) = comments::score_in(text) else { return };
        match subject {
            Subject::BeforeMove => self.score_last_move(score),
            Subject::AfterMove => {
                self.scores[self.game.moves().len()].by_analysis.get_or_insert(score);
            }
        }
    }

    /// Gives the latest move its player's score, in Black's view, unless it has one.
    pub fn score_last_move(&mut self, score: Score) {
        if let [.., before_last_move, _] = &mut self.scores[..] {
            before_last_move.by_player.get_or_insert(score);
        }
    }

    /// Gives the next move its player's score, in Black's view, unless it has one.
    pub fn score_next_move(&mut self, score: Score) {
        self.scores[self.game.moves().len()].by_player.get_or_insert(score);
    }

    /// The finished record, which states the ending `stated` and begins on line `line`.
    pub fn finish(self, stated: Ending, purpose: Purpose, line: u64) -> ParseResult {
        let ending = match self.foul {
            Some(error) if stated.reason != Reason::IllegalMove => return Err(error),
            Some(_) => Ending::loss(self.game.turn(), Reason::IllegalMove),
            None => final_ending(&self.game, stated),
        };
        let mut record = GameRecord { names: self.names, ..GameRecord::of(&self.game, ending) };
        let mut mover = record.start.side_to_move;
        for (ply, scores) in record.plies.iter_mut().zip(&self.scores) {
            let for_black = scores.by_player.or(scores.by_analysis);
            ply.score = for_black.map(|score| score.flipped_for(mover));
            mover = mover.flip();
        }
        // A diagram without moves is a position. Without a diagram there is nothing.
        match (&record.plies[..], purpose) {
            ([], _) if record.start == *setup::START => {
                Err(ParseError::at_line(line, "the game has no moves"))
            }
            ([], Purpose::Games) => {
                Record::bare(record.start).map_err(|problem| ParseError::at_line(line, problem))
            }
            _ => Ok(Record::Game(record)),
        }
    }
}

/// The ending of a text record: what it states, unless the rules know better.
pub fn final_ending(game: &Game, stated: Ending) -> Ending {
    let Some(ruled) = game.ending(usize::MAX) else { return stated };
    let prevails = match stated.reason {
        Reason::Unfinished => ruled.reason != Reason::MoveLimit,
        // A mated player resigns, in most records.
        Reason::Resignation | Reason::Mate => ruled.winner == stated.winner,
        // Records file a perpetual check under repetition or under fouls.
        Reason::Repetition | Reason::IllegalMove => ruled.reason == Reason::PerpetualCheck,
        _ => false,
    };
    if prevails { ruled } else { stated }
}
