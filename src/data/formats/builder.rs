//! What the readers of text records share: replaying the moves, placing scores, and the ending.

use super::comments::{self, Subject};
use super::{Damage, Found, Purpose};
use crate::data::{GameRecord, Record};
use crate::shogi::{Ending, Game, Move, PositionState, Reason, Score, setup};
use crate::support::text::excerpt;

/// Why a move of a record cannot be played.
pub enum BadMove {
    /// It says clearly what was played, and that is against the rules.
    Illegal,
    /// It does not say what was played.
    Unclear(&'static str),
}

pub struct GameBuilder {
    game: Game,
    /// In Black's view, for each position: by the player who moved there, and by later analysis.
    by_player: Vec<Option<Score>>,
    by_analysis: Vec<Option<Score>>,
    /// An illegal move, which may stand in a record as its last.
    foul: Option<Damage>,
    pub names: [String; 2],
}

impl GameBuilder {
    /// `start` has passed [`setup::check`].
    pub fn new(start: &PositionState) -> Self {
        Self {
            game: Game::new(start),
            by_player: vec![None],
            by_analysis: vec![None],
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
    pub fn play(&mut self, mv: Result<Move, BadMove>, line: u64, text: &str) -> Result<(), Damage> {
        if let Some(foul) = self.foul.take() {
            return Err(foul);
        }
        let number = self.game.moves().len() + 1;
        let damage = |problem: &str| {
            Damage::at_line(line, format!("`{}`: move {number} {problem}", excerpt(text)))
        };
        let mv = match mv {
            Err(BadMove::Unclear(problem)) => return Err(damage(problem)),
            mv => mv.ok().filter(|&mv| self.game.is_legal(mv)),
        };
        match mv {
            Some(mv) => {
                self.game.play(mv).map_err(|problem| Damage::at_line(line, problem))?;
                self.by_player.push(None);
                self.by_analysis.push(None);
            }
            None => self.foul = Some(damage("is illegal")),
        }
        Ok(())
    }

    /// Takes any score from a comment on the latest move. Of several lines, the first counts.
    pub fn comment(&mut self, text: &str) {
        let Some((subject, score)) = comments::score_in(text).filter(|_| self.foul.is_none())
        else {
            return;
        };
        let moves = self.game.moves().len();
        match subject {
            Subject::BeforeMove => self.score_move(moves.checked_sub(1), score),
            Subject::AfterMove => _ = self.by_analysis[moves].get_or_insert(score),
        }
    }

    /// Gives the move at `index` its player's score, in Black's view, unless it has one.
    pub fn score_move(&mut self, index: Option<usize>, score: Score) {
        if let Some(place) = index.and_then(|index| self.by_player.get_mut(index)) {
            place.get_or_insert(score);
        }
    }

    /// `line` is where the record begins.
    pub fn finish(self, stated: Ending, purpose: Purpose, line: u64) -> Found {
        let ending = match self.foul {
            Some(damage) if stated.reason != Reason::IllegalMove => return Err(damage),
            Some(_) => Ending::loss(self.game.turn(), Reason::IllegalMove),
            None => settle(&self.game, stated),
        };
        let mut record = GameRecord { names: self.names, ..GameRecord::of(&self.game, ending) };
        let mut mover = record.start.side_to_move;
        for (index, ply) in record.plies.iter_mut().enumerate() {
            ply.score = self.by_player[index]
                .or(self.by_analysis[index])
                .map(|score| score.flipped_for(mover));
            mover = mover.flip();
        }
        // A diagram without moves is a position. Without a diagram there is nothing.
        match (&record.plies[..], purpose) {
            ([], _) if record.start == *setup::START => {
                Err(Damage::at_line(line, "the game has no moves"))
            }
            ([], Purpose::Games) => {
                Record::bare(record.start).map_err(|problem| Damage::at_line(line, problem))
            }
            _ => Ok(Record::Game(record)),
        }
    }
}

/// The ending of a text record: what it states, unless the rules know better.
pub fn settle(game: &Game, stated: Ending) -> Ending {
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
