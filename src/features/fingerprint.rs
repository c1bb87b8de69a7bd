//! Tells two sparse feature sets of one name apart, by what they make of some fixed positions.
//!
//! Checkpoints store the result, so these positions must never change.

use xxhash_rust::xxh3::Xxh3Default;

use super::SparseFeatures;
use crate::shogi::{Color, Piece, PositionState, Square, setup};

const MIDDLE_GAME: &str =
    "lnsg2+R1l/3k1g3/p1pppp1pp/6p2/4N3b/4P1PP1/PSPP1+n2P/1PK6/LN1GR1S1+b w Sgl2p 50";
const BARE_KINGS: &str = "9/9/9/9/9/9/9/k8/8K b Gs 1";

/// Two full positions, and a nearly empty one for each square of the kings.
fn probes() -> impl Iterator<Item = PositionState> {
    let parse = |sfen| setup::parse_sfen(sfen).expect("the position is legal");
    let mut empty = parse(BARE_KINGS);
    for king in setup::kings(&empty).into_iter().flatten() {
        empty.board.set(king, Piece::NONE);
    }
    let with_kings = (0..Square::COUNT).map(move |square| {
        let far_away = (square + Square::COUNT / 2) % Square::COUNT;
        let mut position = empty;
        position.board.set(Square::from_index(square), Piece::B_KING);
        position.board.set(Square::from_index(far_away), Piece::W_KING);
        position
    });
    [*setup::START, parse(MIDDLE_GAME)].into_iter().chain(with_kings)
}

/// The sorted active features of each view of each probe.
pub fn probed_features(set: &dyn SparseFeatures) -> impl Iterator<Item = Vec<u32>> {
    let views = probes().flat_map(|position| Color::iter().map(move |view| (position, view)));
    views.map(|(position, view)| {
        let mut indices = set.active_list(&position, view);
        indices.sort_unstable();
        indices
    })
}

/// A hash that changes with the meaning of the features' indices.
pub fn fingerprint(set: &dyn SparseFeatures) -> String {
    let mut hash = Xxh3Default::new();
    for indices in probed_features(set) {
        hash.update(&(indices.len() as u32).to_le_bytes());
        hash.update(bytemuck::cast_slice(&indices));
    }
    format!("{:016x}", hash.digest())
}
