//! A few counts in Black's view, scaled to about ±1: Suzuki and Kotani's inputs V1, V2 and V3, and
//! Hondoh and Kotani's pieces in hand.

use super::{DenseSet, DenseValues, Input, Role};
use crate::shogi::{
    Bitboard, Color, Hand, Move32, Piece, PieceType, Position, PositionState, attacks, count_in,
    setup,
};

macro_rules! set_of_counts {
    ($name:literal, $inputs:literal, $values:ident, $describe:ident) => {
        DenseSet {
            name: $name,
            inputs: $inputs,
            is_for_mover: false,
            values: |state| $values(&PieceCounts::of(state)),
            of_counts: Some($values),
            describe: $describe,
        }
    };
}

pub static V1: DenseSet = set_of_counts!("v1", 13, v1, describe_v1);
pub static V2: DenseSet = set_of_counts!("v2", 21, v2, describe_v2);
pub static HANDS: DenseSet = set_of_counts!("hands", 7, hands, describe_hands);
pub static V3: DenseSet = DenseSet {
    name: "v3",
    inputs: 53,
    is_for_mover: false,
    values: v3,
    of_counts: None,
    describe: describe_v3,
};

/// The kinds of piece that are counted. The first seven can be held.
const KINDS: [PieceType; 13] = {
    use PieceType as P;
    [
        P::PAWN,
        P::LANCE,
        P::KNIGHT,
        P::SILVER,
        P::GOLD,
        P::BISHOP,
        P::ROOK,
        P::PRO_PAWN,
        P::PRO_LANCE,
        P::PRO_KNIGHT,
        P::PRO_SILVER,
        P::HORSE,
        P::DRAGON,
    ]
};

const PIECE: f32 = 0.25;
const PLY: f32 = 0.01;
const ATTACK: f32 = 0.125;

/// A position without its squares.
#[derive(Clone, Copy)]
pub struct PieceCounts {
    /// By colour, then by kind.
    placed: [[u8; 16]; 2],
    hands: [Hand; 2],
    ply: u16,
}

impl PieceCounts {
    pub fn of(state: &PositionState) -> Self {
        let mut counts = Self { placed: [[0; 16]; 2], hands: state.hands, ply: state.ply };
        for (_, piece) in setup::pieces(state) {
            *counts.placed_mut(piece) += 1;
        }
        counts
    }

    /// Changes the board as `mv` is about to in `position`. The rest is left to [`catch_up`](Self::catch_up).
    pub fn move_on_board(&mut self, position: &Position, mv: Move32) {
        *self.placed_mut(mv.piece_after_move()) += 1;
        if mv.is_drop() {
            return;
        }
        let leaving = [mv.from_sq(), mv.to_sq()].map(|square| position.piece_on(square));
        for piece in leaving.into_iter().filter(|piece| !piece.is_empty()) {
            *self.placed_mut(piece) -= 1;
        }
    }

    /// Takes the hands and the ply from `position`, which has this board.
    pub fn catch_up(&mut self, position: &Position) {
        self.hands = position.hands_array();
        self.ply = position.game_ply();
    }

    fn placed_mut(&mut self, piece: Piece) -> &mut u8 {
        &mut self.placed[piece.color().to_index()][piece.piece_type().to_index() % 16]
    }

    /// By colour: the pieces on the board and those in hand, in the order of [`KINDS`].
    fn material(&self) -> [([f32; 13], [f32; 7]); 2] {
        [0, 1].map(|side| {
            let held = |at: usize| count_in(self.hands[side], KINDS[at]);
            (
                KINDS.map(|kind| PIECE * f32::from(self.placed[side][kind.to_index()])),
                std::array::from_fn(|at| PIECE * held(at) as f32),
            )
        })
    }
}

fn differences<const N: usize>(black: [f32; N], white: [f32; N]) -> [f32; N] {
    std::array::from_fn(|at| black[at] - white[at])
}

/// Black's lead in each kind, on the board and in hand together.
fn v1(counts: &PieceCounts) -> DenseValues {
    let [black, white] = counts.material();
    let mut values = DenseValues::from_iter(differences(black.0, white.0));
    for (value, held) in values.iter_mut().zip(differences(black.1, white.1)) {
        *value += held;
    }
    values
}

/// Black's lead in hand.
fn hands(counts: &PieceCounts) -> DenseValues {
    let [black, white] = counts.material();
    DenseValues::from_iter(differences(black.1, white.1))
}

/// The lead on the board, the lead in hand, and the ply.
fn v2(counts: &PieceCounts) -> DenseValues {
    let [black, white] = counts.material();
    differences(black.0, white.0)
        .into_iter()
        .chain(differences(black.1, white.1))
        .chain([PLY * f32::from(counts.ply)])
        .collect()
}

/// Each side's counts; the ply; and for each side its attacks in the enemy camp, the squares around
/// its king that it and the enemy attack, the same counted by attackers, and its king's free squares.
fn v3(state: &PositionState) -> DenseValues {
    let mut pieces = [Bitboard::EMPTY; 2];
    let mut around = [Bitboard::EMPTY; 2];
    for (square, piece) in setup::pieces(state) {
        pieces[piece.color().to_index()] |= Bitboard::from_square(square);
        if piece.piece_type() == PieceType::KING {
            around[piece.color().to_index()] =
                attacks(PieceType::KING, piece.color(), square, Bitboard::EMPTY);
        }
    }
    let mut reached = [Bitboard::EMPTY; 2];
    let mut in_camp = [0; 2];
    let mut near_king = [[0; 2]; 2];
    for (square, piece) in setup::pieces(state) {
        let side = piece.color().to_index();
        let is_king = piece.piece_type() == PieceType::KING;
        let targets = attacks(piece.piece_type(), piece.color(), square, pieces[0] | pieces[1]);
        in_camp[side] += (targets & Bitboard::promotion_zone(piece.color())).count();
        // A king always reaches its own neighbours, which says nothing.
        let targets = if is_king { targets & around[1 - side] } else { targets };
        let defended = if is_king { Bitboard::EMPTY } else { targets };
        reached[side] |= targets;
        near_king[side][side] += (defended & around[side]).count();
        near_king[1 - side][side] += (targets & around[1 - side]).count();
    }
    let mut values: DenseValues = PieceCounts::of(state)
        .material()
        .into_iter()
        .flat_map(|(placed, held)| placed.into_iter().chain(held))
        .collect();
    values.push(PLY * f32::from(state.ply));
    for (us, them) in Color::iter().map(|side| (side.to_index(), side.flip().to_index())) {
        let squares = |squares: Bitboard| (around[us] & squares).count();
        let counts = [
            in_camp[us],
            squares(reached[us]),
            squares(reached[them]),
            near_king[us][us],
            near_king[us][them],
            squares(!pieces[us] & !reached[them]),
        ];
        values.extend(counts.map(|count| ATTACK * count as f32));
    }
    values
}

fn piece_inputs(kinds: usize, role: Role, suffix: &str) -> impl Iterator<Item = Input> {
    let name = move |&kind| format!("{}{suffix}", Piece::from_parts(Color::BLACK, kind));
    KINDS[..kinds].iter().map(move |kind| Input { name: name(kind), role, unit: PIECE })
}

fn ply_input() -> Input {
    Input { name: "ply".into(), role: Role::Ply, unit: PLY }
}

fn describe_hands() -> Vec<Input> {
    piece_inputs(7, Role::Held, " in hand").collect()
}

fn describe_v1() -> Vec<Input> {
    piece_inputs(13, Role::Pieces, "").collect()
}

fn describe_v2() -> Vec<Input> {
    piece_inputs(13, Role::Pieces, "")
        .chain(piece_inputs(7, Role::Held, " in hand"))
        .chain([ply_input()])
        .collect()
}

fn describe_v3() -> Vec<Input> {
    const ATTACKS: [&str; 6] = [
        "attacks in the enemy camp",
        "defended squares by the king",
        "attacked squares by the king",
        "defenders of the king",
        "attackers of the king",
        "free squares of the king",
    ];
    let black = piece_inputs(13, Role::Pieces, ", Black").chain(piece_inputs(
        7,
        Role::Held,
        " in hand, Black",
    ));
    let white = piece_inputs(13, Role::Pieces, ", White").chain(piece_inputs(
        7,
        Role::Pieces,
        " in hand, White",
    ));
    let attacks = ["Black", "White"].into_iter().flat_map(|side| {
        ATTACKS.iter().enumerate().map(move |(at, name)| Input {
            name: format!("{name}, {side}"),
            role: if at == 0 { Role::Camp } else { Role::King },
            unit: ATTACK,
        })
    });
    black.chain(white).chain([ply_input()]).chain(attacks).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_known_position_has_known_counts() {
        let state = setup::parse_sfen("4k4/4g4/9/4+R4/9/9/9/9/4K4 w 2Pp 50").unwrap();
        let [v1, v2, v3, hands] = [&V1, &V2, &V3, &HANDS].map(|set| (set.values)(&state));
        assert_eq!(
            [v1.len(), v2.len(), v3.len(), hands.len()],
            [&V1, &V2, &V3, &HANDS].map(|set| set.inputs)
        );
        let in_units = |values: &[f32], unit: f32| {
            values.iter().map(|value| (value / unit) as i32).collect::<Vec<_>>()
        };
        assert_eq!(in_units(&v1, PIECE), [1, 0, 0, 0, -1, 0, 0, 0, 0, 0, 0, 0, 1]);
        assert_eq!(hands[..], v2[13..20]);
        assert_eq!((v2[0], v2[13], v2[20]), (0.0, PIECE, 0.5));
        assert_eq!(in_units(&v3[41..], ATTACK), [4, 1, 0, 1, 0, 5, 0, 2, 1, 2, 1, 4]);
    }
}
