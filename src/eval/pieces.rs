//! What any evaluator thinks that pieces are worth.

use std::collections::BTreeMap;

use super::Evaluator;
use crate::shogi::{Color, HandPiece, Piece, PieceType, Position, PositionState, Square, setup};
use crate::support::statistics::mean_or_zero;

/// By SFEN letter: the owner's mean loss when one such piece leaves the board or a hand. For a
/// model that sees only the hands, when it leaves a hand.
pub fn piece_values(
    evaluator: &mut dyn Evaluator,
    states: &[PositionState],
) -> BTreeMap<String, f64> {
    let mut position = Position::empty();
    let mut for_black = |state: &PositionState| {
        setup::load(&mut position, state);
        evaluator.evaluate_afresh(&position).flipped_for(state.side_to_move)
    };
    let mut all = Vec::new();
    for state in states {
        let whole = for_black(state);
        for (piece, without) in removals(state).filter(|(_, without)| setup::check(without).is_ok())
        {
            let loss = (whole - for_black(&without).0).flipped_for(piece.color());
            all.push((piece.piece_type(), without.hands != state.hands, loss.0));
        }
    }
    let sees_the_board = all.iter().any(|&(_, is_held, loss)| !is_held && loss != 0);
    let mut losses: BTreeMap<String, Vec<i32>> = BTreeMap::new();
    for (kind, _, loss) in all.into_iter().filter(|&(_, is_held, _)| is_held || sees_the_board) {
        losses.entry(Piece::from_parts(Color::BLACK, kind).to_string()).or_default().push(loss);
    }
    let mean =
        |losses: Vec<i32>| (10.0 * mean_or_zero(losses.into_iter().map(f64::from))).round() / 10.0;
    losses.into_iter().map(|(letter, losses)| (letter, mean(losses))).collect()
}

/// By square: Black's mean score with one of its pieces of `kind` moved there, less the mean over all
/// squares. `None` where it could never be put.
pub fn square_values(
    evaluator: &mut dyn Evaluator,
    states: &[PositionState],
    kind: PieceType,
) -> Vec<Option<f64>> {
    let piece = Piece::from_parts(Color::BLACK, kind);
    let mut position = Position::empty();
    let mut totals = [(0.0, 0.0); Square::COUNT];
    for state in states {
        let Some((from, _)) = setup::pieces(state).find(|&(_, found)| found == piece) else {
            continue;
        };
        let score_on = |square: usize| {
            let mut moved = *state;
            let to = Square::from_index(square);
            moved.board.set(from, Piece::NONE);
            let is_free = moved.board.get(to).is_empty();
            moved.board.set(to, piece);
            (is_free && setup::check(&moved).is_ok()).then(|| {
                setup::load(&mut position, &moved);
                (
                    square,
                    f64::from(
                        evaluator.evaluate_afresh(&position).flipped_for(state.side_to_move).0,
                    ),
                )
            })
        };
        let scores: Vec<(usize, f64)> = (0..Square::COUNT).filter_map(score_on).collect();
        let mean = mean_or_zero(scores.iter().map(|&(_, score)| score));
        for &(square, score) in scores.iter() {
            totals[square] = (totals[square].0 + score - mean, totals[square].1 + 1.0);
        }
    }
    totals.iter().map(|&(sum, count)| (count > 0.0).then(|| sum / count)).collect()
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
