//! A few counts in Black's view, scaled to about ±1: Suzuki and Kotani's inputs V1, V2 and V3, and
//! Hondoh and Kotani's pieces in hand.

use super::{DenseSet, DenseValues, Input, Role};
use crate::shogi::{
    Bitboard, Color, HandPiece, Piece, PieceType, PositionState, attacks, count_in, setup,
};

pub static V1: DenseSet =
    DenseSet { name: "v1", inputs: 13, is_for_mover: false, values: v1, describe: describe_v1 };
pub static V2: DenseSet =
    DenseSet { name: "v2", inputs: 21, is_for_mover: false, values: v2, describe: describe_v2 };
pub static V3: DenseSet =
    DenseSet { name: "v3", inputs: 53, is_for_mover: false, values: v3, describe: describe_v3 };
pub static HANDS: DenseSet = DenseSet {
    name: "hands",
    inputs: 7,
    is_for_mover: false,
    values: hands,
    describe: describe_hands,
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

/// By colour: the pieces on the board and those in hand, in the order of [`KINDS`].
fn material(state: &PositionState) -> [([f32; 13], [f32; 7]); 2] {
    let mut placed = [[0_u8; 16]; 2];
    for (_, piece) in setup::pieces(state) {
        placed[piece.color().to_index()][piece.piece_type().to_index() % 16] += 1;
    }
    [0, 1].map(|side| {
        let held = |at: usize| count_in(state.hands[side], KINDS[at]);
        (
            KINDS.map(|kind| PIECE * f32::from(placed[side][kind.to_index()])),
            std::array::from_fn(|at| PIECE * held(at) as f32),
        )
    })
}

fn differences<const N: usize>(black: [f32; N], white: [f32; N]) -> [f32; N] {
    std::array::from_fn(|at| black[at] - white[at])
}

/// Black's lead in each kind, on the board and in hand together.
fn v1(state: &PositionState) -> DenseValues {
    let [black, white] = material(state);
    let mut values = DenseValues::from_iter(differences(black.0, white.0));
    for (value, held) in values.iter_mut().zip(differences(black.1, white.1)) {
        *value += held;
    }
    values
}

/// Black's lead in hand.
fn hands(state: &PositionState) -> DenseValues {
    let kinds = KINDS[..7].iter().filter_map(|&kind| HandPiece::from_piece_type(kind));
    let [black, white] = state.hands;
    kinds.map(|kind| PIECE * (black.count(kind) as f32 - white.count(kind) as f32)).collect()
}

/// The lead on the board, the lead in hand, and the ply.
fn v2(state: &PositionState) -> DenseValues {
    let [black, white] = material(state);
    differences(black.0, white.0)
        .into_iter()
        .chain(differences(black.1, white.1))
        .chain([PLY * f32::from(state.ply)])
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
    let mut values: DenseValues = material(state)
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
