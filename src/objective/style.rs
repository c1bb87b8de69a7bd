//! Styles: formations to reach in the opening, and how near a game has come to one.

use garde::Validate;
use serde::{Deserialize, Serialize};

use crate::data::GameRecord;
use crate::shogi::{
    Bitboard, Color, Piece, PieceType, PositionState, Square, advance, attacks, setup, squares,
};
use crate::support::ranges::within;

/// A piece that is further from its place than this many moves, or is gone, counts as this far.
const MAX_DISTANCE: usize = 8;

/// Pieces to have in place at once, by some ply.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(deny_unknown_fields)]
#[garde(allow_unvalidated)]
pub struct Style {
    pub name: String,
    #[garde(custom(fits_on_a_board))]
    pub pieces: Vec<Placement>,
    pub by_ply: u16,
    #[garde(custom(within(-1e3..=1e3)))]
    pub reward: f64,
}

fn fits_on_a_board(pieces: &[Placement], (): &()) -> garde::Result {
    match pieces.len() {
        1..=40 => Ok(()),
        count => Err(garde::Error::new(format!("lists {count} pieces; use 1 to 40"))),
    }
}

/// A piece on a square, written for Black, as in `K2h`. For White the board is turned.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Placement(PieceType, Square);

impl TryFrom<String> for Placement {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parse = || {
            let (letter, square) = text.split_at_checked(text.len().checked_sub(2)?)?;
            let kind = (1..15)
                .map(PieceType::new)
                .find(|&kind| Piece::from_parts(Color::BLACK, kind).to_string() == letter)?;
            Some(Self(kind, Square::from_usi(square)?))
        };
        parse().ok_or_else(|| {
            format!("`{text}` is not a piece on a square; write it for Black, as in K2h or +B5e")
        })
    }
}

impl From<Placement> for String {
    fn from(Placement(kind, square): Placement) -> Self {
        format!("{}{square}", Piece::from_parts(Color::BLACK, kind))
    }
}

/// Black's own pieces, as they stand in the way of a formation.
struct Obstacles {
    /// Each of these needs a move to make way.
    pieces: Bitboard,
    /// Those that are in their places, and need another to come back.
    placed: Bitboard,
}

impl Obstacles {
    /// The piece of `candidates` that needs the fewest moves to reach its place, with their number.
    /// It is Dijkstra's search, backward from that place.
    fn nearest(
        &self,
        Placement(kind, place): Placement,
        candidates: Bitboard,
    ) -> Option<(usize, Square)> {
        let mut at_distance = [Bitboard::EMPTY; MAX_DISTANCE];
        at_distance[0] = Bitboard::from_square(place);
        let mut settled = Bitboard::EMPTY;
        for distance in 0..MAX_DISTANCE {
            let frontier = at_distance[distance] & !settled;
            if let Some(square) = squares(frontier & candidates).next() {
                return Some((distance, square));
            }
            settled |= frontier;
            for to in squares(frontier) {
                // White's moves are Black's in reverse.
                for from in squares(attacks(kind, Color::WHITE, to, Bitboard::EMPTY) & !settled) {
                    let path = Bitboard::between(from, to) | Bitboard::from_square(to);
                    let detours = (path & self.pieces).count() + (path & self.placed).count();
                    if let Some(origins) = at_distance.get_mut(distance + 1 + detours as usize) {
                        *origins |= Bitboard::from_square(from);
                    }
                }
            }
        }
        None
    }
}

impl Style {
    /// About how many moves `side` needs for the formation, if the opponent does nothing.
    fn distance(&self, state: &PositionState, side: Color) -> usize {
        let turned = if side == Color::BLACK { *state } else { setup::with_colors_swapped(state) };
        let squares_where = |holds: &dyn Fn(Square, PieceType) -> bool| {
            let own = setup::pieces(&turned).filter(|(_, piece)| piece.color() == Color::BLACK);
            let found = own.filter(|&(square, piece)| holds(square, piece.piece_type()));
            found.fold(Bitboard::EMPTY, |all, (square, _)| all | Bitboard::from_square(square))
        };
        let placed = squares_where(&|square, kind| self.pieces.contains(&Placement(kind, square)));
        let is_open = |&&Placement(kind, place): &&Placement| {
            turned.board.get(place) != Piece::from_parts(Color::BLACK, kind)
        };
        // Each open place takes the nearest piece that is left. Returns their moves, and those pieces.
        let assign = |pieces: Bitboard| {
            let mut moves = 0;
            let mut travellers = Bitboard::EMPTY;
            for &placement @ Placement(kind, place) in self.pieces.iter().filter(is_open) {
                let candidates = squares_where(&|_, other| other == kind) & !placed & !travellers;
                let nearest =
                    Obstacles { pieces: pieces | placed, placed }.nearest(placement, candidates);
                let (distance, square) = nearest.unwrap_or((MAX_DISTANCE, place));
                travellers |= Bitboard::from_square(square);
                moves += distance;
            }
            (moves, travellers)
        };
        // A piece that must move anyway makes way for nothing.
        let (_, travellers) = assign(Bitboard::EMPTY);
        assign(squares_where(&|_, _| true) & !travellers).0
    }

    /// The moves that `side` still needs, at the start and after each ply. That stays as it is once it
    /// is 0 or the time is up.
    fn moves_left(&self, game: &GameRecord, side: Color) -> impl Iterator<Item = usize> {
        let mut state = game.start;
        let mut left = self.distance(&state, side);
        [left].into_iter().chain(game.plies.iter().map(move |ply| {
            if advance(&mut state, ply.mv).ply <= self.by_ply && left > 0 {
                left = self.distance(&state, side);
            }
            left
        }))
    }

    pub fn is_reached(&self, game: &GameRecord, side: Color) -> bool {
        self.moves_left(game, side).last() == Some(0)
    }

    /// What `side` earns at each ply.
    ///
    /// A whole formation is too rare to be found by chance, so half of the reward comes move by move
    /// along the way from the usual start. A move away costs as much.
    pub fn step_rewards(&self, game: &GameRecord, side: Color) -> Vec<f32> {
        let whole_way = self.distance(&setup::START, side).max(1);
        let earned = |left: usize| {
            self.reward as f32 * (f32::from(left == 0) - left as f32 / whole_way as f32) / 2.0
        };
        let earned: Vec<f32> = self.moves_left(game, side).map(earned).collect();
        earned.array_windows().map(|[before, after]| after - before).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::{Ending, Game};

    fn style(pieces: &str, by_ply: u16) -> Style {
        toml::from_str(&format!("name = 'x'\npieces = {pieces}\nby_ply = {by_ply}\nreward = 8"))
            .unwrap()
    }

    #[test]
    fn the_way_counts_each_pieces_moves_and_those_of_pieces_in_its_way() {
        for (pieces, moves) in [
            ("['R6h', 'P6f']", 2),
            ("['K2h', 'S3h', 'G4i']", 5),
            ("['G4i', 'G4h']", 2),
            ("['N7g']", 2),
            ("['R9h']", 2),
            ("['K9i', 'L9h', 'S8h']", 8),
            ("['+B5e']", MAX_DISTANCE),
        ] {
            for side in Color::iter() {
                let found = style(pieces, 9).distance(&setup::START, side);
                assert_eq!(found, moves, "{pieces}");
            }
        }
        assert!(Placement::try_from("k0z".to_owned()).is_err());
    }

    #[test]
    fn each_move_along_the_way_earns_its_part_until_the_time_is_up() {
        let moves = "startpos moves 7g7f 5a6b 7f7e 6b5a 1g1f 5a6b 1f1e 6b7b 9g9f 7b6b";
        let game = GameRecord::of(&Game::from_usi(moves).unwrap(), Ending::UNFINISHED);
        let for_white = |by_ply| {
            let style = style("['K3h']", by_ply);
            let rewards = style.step_rewards(&game, Color::WHITE);
            let own: Vec<f32> = rewards.into_iter().skip(1).step_by(2).collect();
            (own, style.is_reached(&game, Color::WHITE))
        };
        assert_eq!(for_white(8), (vec![2.0, -2.0, 2.0, 6.0, 0.0], true));
        assert_eq!(for_white(7), (vec![2.0, -2.0, 2.0, 0.0, 0.0], false));
        assert!(!style("['K3h']", 30).is_reached(&game, Color::BLACK));
    }
}
