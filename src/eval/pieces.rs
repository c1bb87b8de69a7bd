//! What any evaluator thinks that pieces are worth.

use std::collections::BTreeMap;

use super::Evaluator;
use crate::shogi::{Color, HandPiece, Piece, PieceType, Position, PositionState, setup};

/// By SFEN letter: the owner's mean loss when one such piece leaves the board or a hand.
pub fn piece_values(
    evaluator: &mut dyn Evaluator,
    states: &[PositionState],
) -> BTreeMap<String, f64> {
    let mut position = Position::empty();
    let mut for_black = |state: &PositionState| {
        setup::load(&mut position, state);
        evaluator.evaluate_afresh(&position).flipped_for(state.side_to_move)
    };
    let mut losses: BTreeMap<String, Vec<i32>> = BTreeMap::new();
    for state in states {
        let whole = for_black(state);
        for (piece, without) in removals(state).filter(|(_, without)| setup::check(without).is_ok())
        {
            let loss = (whole - for_black(&without).0).flipped_for(piece.color());
            let letter = Piece::from_parts(Color::BLACK, piece.piece_type()).to_string();
            losses.entry(letter).or_default().push(loss.0);
        }
    }
    let mean = |losses: Vec<i32>| {
        (losses.iter().map(|&loss| f64::from(loss)).sum::<f64>() / losses.len() as f64 * 10.0)
            .round()
            / 10.0
    };
    losses.into_iter().map(|(letter, losses)| (letter, mean(losses))).collect()
}

/// `state` without each of its pieces in turn.
fn removals(state: &PositionState) -> impl Iterator<Item = (Piece, PositionState)> {
    let placed = setup::pieces(state)
        .filter(|(_, piece)| piece.piece_type() != PieceType::KING)
        .map(|(square, piece)| {
            let mut without = *state;
            without.board.set(square, Piece::NONE);
            (piece, without)
        });
    let kinds = Color::iter().flat_map(|owner| HandPiece::iter().map(move |kind| (owner, kind)));
    let held = kinds.filter(|&(owner, kind)| state.hands[owner.to_index()].count(kind) > 0).map(
        |(owner, kind)| {
            let mut without = *state;
            without.hands[owner.to_index()].sub(kind, 1);
            (Piece::from_parts(owner, kind.to_piece_type()), without)
        },
    );
    placed.chain(held)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eval::Material;
    use crate::shogi::testing::random_states;

    #[test]
    fn material_gets_its_own_values_back() {
        let values = piece_values(&mut Material::default(), &random_states(400));
        assert_eq!(["P", "G", "R", "+P"].map(|letter| values[letter]), [90.0, 540.0, 990.0, 540.0]);
    }
}
