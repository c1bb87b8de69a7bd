//! A game with its whole history, and the referee's rules for ending it.

use std::num::NonZeroU16;

use rsshogi::types::EnteringKingRule;

use super::{
    Color, Ending, HandPiece, Move, Move32, Piece, Position, PositionState, Reason, legal_moves,
    setup, state_of,
};
use crate::support::text::excerpt;

/// The maximum number of moves in one game, played or read.
pub const MAX_GAME_MOVES: usize = 4096;

/// What a player does on its turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Move(Move),
    /// Claims a win by entering king.
    Declare,
    Resign,
}

impl std::fmt::Display for Action {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Move(mv) => mv.fmt(out),
            Self::Declare => out.write_str("win"),
            Self::Resign => out.write_str("resign"),
        }
    }
}

/// What the repetition rule needs to know of a position.
#[derive(Clone, Copy)]
struct HistoryEntry {
    key: u64,
    in_check: bool,
}

impl HistoryEntry {
    fn of(position: &Position) -> Self {
        Self { key: position.key().low_u64(), in_check: position.is_in_check() }
    }
}

/// A start position and the legal moves that were played from it.
#[derive(Clone)]
pub struct Game {
    start: PositionState,
    position: Position,
    moves: Vec<Move>,
    /// An entry for each position, the start included.
    history: Vec<HistoryEntry>,
}

impl Game {
    /// Starts from a position that has passed [`setup::check`].
    pub fn new(start: &PositionState) -> Self {
        let position = setup::position_of(start);
        Self {
            start: *start,
            history: vec![HistoryEntry::of(&position)],
            position,
            moves: Vec::new(),
        }
    }

    /// Reads `[position] (startpos | [sfen] SFEN) [moves ...]`, or `moves ...` alone.
    pub fn from_usi(text: &str) -> Result<Self, String> {
        let mut words = text.split_whitespace().skip_while(|&word| word == "position");
        let start: Vec<&str> = words.by_ref().take_while(|&word| word != "moves").collect();
        let start = match &start[..] {
            ["startpos"] | ["sfen", "startpos"] => *setup::START,
            [] if text.contains("moves") => *setup::START,
            ["sfen", sfen @ ..] | sfen => setup::parse_sfen(&sfen.join(" "))?,
        };
        let mut game = Self::new(&start);
        for word in words {
            game.play(parse_usi_move(word)?)?;
        }
        Ok(game)
    }

    /// Like [`from_usi`](Self::from_usi), for an evaluator, which needs both kings.
    pub fn with_kings(text: &str) -> Result<Self, String> {
        let game = Self::from_usi(text)?;
        setup::require_kings(&game.start)?;
        Ok(game)
    }

    /// The argument of a USI `position` command.
    pub fn to_usi(&self) -> String {
        let mut text = if self.start == *setup::START {
            "startpos".to_owned()
        } else {
            format!("sfen {}", setup::to_sfen(&self.start))
        };
        if !self.moves.is_empty() {
            text.push_str(" moves");
        }
        text.extend(self.moves.iter().map(|mv| format!(" {mv}")));
        text
    }

    pub fn start(&self) -> &PositionState {
        &self.start
    }

    pub fn position(&self) -> &Position {
        &self.position
    }

    pub fn into_position(self) -> Position {
        self.position
    }

    pub fn state(&self) -> PositionState {
        state_of(&self.position)
    }

    pub fn turn(&self) -> Color {
        self.position.turn()
    }

    pub fn moves(&self) -> &[Move] {
        &self.moves
    }

    /// The position before each move.
    #[cfg(test)]
    pub fn states(&self) -> Vec<PositionState> {
        let mut state = self.start;
        self.moves.iter().map(|&mv| advance(&mut state, mv)).collect()
    }

    pub fn is_legal(&self, mv: Move) -> bool {
        mv.is_normal() && self.position.is_legal_move(mv)
    }

    /// Plays `mv`, or says why not.
    pub fn play(&mut self, mv: Move) -> Result<(), String> {
        if self.moves.len() == MAX_GAME_MOVES {
            return Err(format!("the game is longer than the limit of {MAX_GAME_MOVES} moves"));
        }
        if !self.is_legal(mv) {
            return Err(format!("move {} ({mv}) is illegal", self.moves.len() + 1));
        }
        self.position.apply_move(mv);
        self.moves.push(mv);
        self.history.push(HistoryEntry::of(&self.position));
        Ok(())
    }

    pub fn set_entering_king_rule(&mut self, rule: EnteringKingRule) {
        self.position.set_entering_king_rule(rule);
    }

    pub fn can_declare(&self) -> bool {
        self.position.declaration_win_move() == Move32::MOVE_WIN
    }

    /// The ending that the rules force now. A mate on the last allowed move still wins.
    pub fn ending(&self, move_limit: usize) -> Option<Ending> {
        if self.position.is_mated() {
            let in_check = self.position.is_in_check();
            let reason = if in_check { Reason::Mate } else { Reason::NoLegalMove };
            return Some(Ending::loss(self.turn(), reason));
        }
        let at_limit = self.moves.len() >= move_limit.min(MAX_GAME_MOVES);
        self.repetition().or(at_limit.then_some(Ending::draw(Reason::MoveLimit)))
    }

    /// The ending by fourfold repetition, if there is one. rsshogi's own count will not do: it
    /// stops at a position with a better or worse hand.
    fn repetition(&self) -> Option<Ending> {
        let now = self.history.last()?.key;
        let occurrences = self.history.iter().enumerate().filter(|(_, entry)| entry.key == now);
        let (first, _) = occurrences.rev().nth(3)?;
        let since = &self.history[first + 1..];
        let always_checked =
            |plies_back| since.iter().rev().skip(plies_back).step_by(2).all(|entry| entry.in_check);
        Some(if always_checked(0) {
            Ending::win(self.turn(), Reason::PerpetualCheck)
        } else if always_checked(1) {
            Ending::loss(self.turn(), Reason::PerpetualCheck)
        } else {
            Ending::draw(Reason::Repetition)
        })
    }
}

/// A move or a drop in USI's notation. It need not be legal.
pub fn parse_usi_move(word: &str) -> Result<Move, String> {
    let mv = Move::from_usi(word).filter(|mv| mv.is_normal());
    mv.ok_or_else(|| format!("`{}` is not a move", excerpt(word)))
}

/// `state` as it would be if the side to move could pass.
pub fn after_pass(state: &PositionState) -> PositionState {
    PositionState { side_to_move: state.side_to_move.flip(), ply: next_ply(state), ..*state }
}

fn next_ply(state: &PositionState) -> u16 {
    known_ply(state).map_or(0, |ply| ply.get().saturating_add(1))
}

/// Plays a legal move on a bare state, and returns the state before it. An unknown ply stays
/// unknown.
pub fn advance(state: &mut PositionState, mv: Move) -> PositionState {
    let before = *state;
    let hand = &mut state.hands[before.side_to_move.to_index()];
    let piece = if let Some(kind) = mv.dropped_piece() {
        if let Some(held) = HandPiece::from_piece_type(kind) {
            hand.sub(held, 1);
        }
        Piece::from_parts(before.side_to_move, kind)
    } else {
        let captured = before.board.get(mv.to_sq()).piece_type().demote();
        if let Some(held) = HandPiece::from_piece_type(captured) {
            hand.add(held, 1);
        }
        state.board.set(mv.from_sq(), Piece::NONE);
        let moved = before.board.get(mv.from_sq());
        if mv.is_promotion() { moved.promote() } else { moved }
    };
    state.board.set(mv.to_sq(), piece);
    state.side_to_move = before.side_to_move.flip();
    state.ply = next_ply(&before);
    before
}

/// The number of the move to be played, from 1. Files and rsshogi store "unknown" as 0.
pub fn known_ply(state: &PositionState) -> Option<NonZeroU16> {
    NonZeroU16::new(state.ply)
}

/// Whether two states have the same board, hands and turn.
pub fn same_position(one: &PositionState, other: &PositionState) -> bool {
    PositionState { ply: other.ply, ..*one } == *other
}

/// The legal move that leads from `from` to `to`, if there is one.
pub fn move_between(from: &PositionState, to: &PositionState) -> Option<Move> {
    if from.side_to_move == to.side_to_move {
        return None;
    }
    let leads_there = |mv: &Move| {
        let mut state = *from;
        advance(&mut state, *mv);
        same_position(&state, to)
    };
    legal_moves(&setup::position_of(from)).iter().map(|mv| mv.to_move()).find(leads_there)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::testing::random_game;

    /// Plays `cycle` until the game ends; returns the ending and the number of moves.
    fn repeat(start: &str, cycle: &str) -> (Ending, usize) {
        let mut game = Game::from_usi(start).unwrap();
        for word in cycle.split(' ').cycle() {
            game.play(word.parse().unwrap()).unwrap();
            if let Some(ending) = game.ending(200) {
                return (ending, game.moves().len());
            }
        }
        unreachable!()
    }

    #[test]
    fn the_fourth_occurrence_draws_however_long_the_cycle() {
        let draw = Ending::draw(Reason::Repetition);
        assert_eq!(repeat("startpos", "2h3h 8b7b 3h2h 7b8b"), (draw, 12));
        let tour = "5i4i 5a4a 4i3i 4a3a 3i2i 3a2a 2i1i 2a1a 1i1h 1a1b 1h2h 1b2b 2h3h 2b3b 3h4h 3b4b \
                    4h5h 4b5b 5h5i 5b5a";
        assert_eq!(repeat("4k4/9/9/9/9/9/9/9/4K4 b - 1", tour), (draw, 60));
    }

    #[test]
    fn repetition_is_seen_through_a_swing_of_the_hands() {
        let cycle = "P*5b 5a5b 5i4i 5b4a 4i4h 4a5a 4h5i P*5h 5i5h 5a4a 5h4i 4a4b 4i5i 4b5a";
        let ending = repeat("4k4/9/9/9/9/9/9/9/4K4 b P 1", cycle);
        assert_eq!(ending, (Ending::draw(Reason::Repetition), 42));
    }

    #[test]
    fn perpetual_check_loses_whoever_completes_it() {
        let loss = (Ending::loss(Color::BLACK, Reason::PerpetualCheck), 12);
        assert_eq!(repeat("4k4/9/9/9/5R3/9/9/9/K8 b - 1", "4e5e 5a4a 5e4e 4a5a"), loss);
        assert_eq!(repeat("4k4/9/9/9/4R4/9/9/9/K8 w - 1", "5a4a 5e4e 4a5a 4e5e"), loss);
    }

    #[test]
    fn mate_beats_the_move_limit_and_no_move_loses() {
        let game = Game::from_usi("4k4/9/4P4/9/9/9/9/9/4K4 b G 1 moves G*5b").unwrap();
        assert_eq!(game.ending(1), Some(Ending::win(Color::BLACK, Reason::Mate)));
        let game = Game::from_usi("startpos moves 7g7f").unwrap();
        assert_eq!(game.ending(1), Some(Ending::draw(Reason::MoveLimit)));
        assert_eq!(game.ending(2), None);
        let game = Game::from_usi("8k/6G2/8P/9/9/9/9/9/4K4 w - 1").unwrap();
        assert_eq!(game.ending(9), Some(Ending::win(Color::BLACK, Reason::NoLegalMove)));
    }

    #[test]
    fn a_pawn_may_mate_by_a_push_but_not_by_a_drop() {
        assert!(Game::from_usi("8k/6G2/7G1/9/9/9/9/9/4K4 b P 1 moves P*1b").is_err());
        let game = Game::from_usi("8k/6G2/7GP/9/9/9/9/9/4K4 b - 1 moves 1c1b").unwrap();
        assert_eq!(game.ending(9).unwrap().reason, Reason::Mate);
    }

    #[test]
    fn declaring_takes_28_points_for_black_and_27_for_white() {
        let can = |sfen: &str| Game::from_usi(sfen).unwrap().can_declare();
        assert!(can("K8/RRBBGGGG1/SS7/9/9/9/9/9/8k b 2P 1"));
        assert!(!can("K8/RRBBGGGG1/SS7/9/9/9/9/9/8k b P 1"));
        assert!(can("K8/9/9/9/9/9/7ss/1ggggbbrr/8k w p 1"));
        assert!(!can("K8/9/9/9/9/9/7ss/1ggggbbrr/8k w - 1"));
        assert!(!can("K8/RRBBGGGG1/S8/9/9/9/9/9/8k b 9P 1"));
    }

    #[test]
    fn bare_states_and_usi_text_follow_the_real_position() {
        for game in (0..10).map(|seed| random_game(seed, 200)) {
            let mut replay = Game::new(game.start());
            for (state, &mv) in game.states().iter().zip(game.moves()) {
                assert_eq!(*state, replay.state());
                replay.play(mv).unwrap();
            }
            assert_eq!(Game::from_usi(&game.to_usi()).unwrap().state(), game.state());
        }
    }

    #[test]
    fn no_move_code_panics() {
        let game = random_game(0, 120);
        let legal = (0..=u16::MAX).filter(|&raw| game.clone().play(Move::from_raw(raw)).is_ok());
        assert_eq!(legal.count(), crate::shogi::legal_moves(game.position()).len());
    }
}
