//! Finds the mistakes in a user's feature set that would otherwise show late: as a panic in the middle
//! of training, or as wrong scores in play.

use rand::seq::IndexedRandom;

use super::fingerprint::probed_features;
use super::{Delta, SparseFeatures};
use crate::shogi::{Color, legal_moves, setup, state_of};
use crate::support::random;

/// A game of random moves this long has captures, drops, promotions and king moves.
const PLIES: usize = 300;

/// The error reads on from the set's name.
pub fn check(set: &dyn SparseFeatures) -> Result<(), String> {
    for indices in probed_features(set) {
        check_limits(set, &indices)?;
    }
    check_virtual_features(set)?;
    check_along_a_game(set)
}

fn check_limits(set: &dyn SparseFeatures, indices: &[u32]) -> Result<(), String> {
    let count = set.count();
    if let Some(index) = indices.iter().find(|&&index| index as usize >= count) {
        return Err(format!("gives the index {index}, but its `count` is {count}"));
    }
    if indices.len() > set.max_active() {
        return Err(format!(
            "has {} active features, but its `max_active` is {}",
            indices.len(),
            set.max_active()
        ));
    }
    Ok(())
}

fn check_virtual_features(set: &dyn SparseFeatures) -> Result<(), String> {
    let mut shared = Vec::new();
    for index in 0..set.count() as u32 {
        set.virtual_features(index, &mut shared);
        if let Some(index) = shared.drain(..).find(|&index| index as usize >= set.virtual_count()) {
            return Err(format!(
                "gives the virtual feature {index}, which is beyond its `virtual_count`"
            ));
        }
    }
    Ok(())
}

fn check_along_a_game(set: &dyn SparseFeatures) -> Result<(), String> {
    let mut random = random::stream(0, "feature check", 0);
    let mut position = setup::position_of(&setup::START);
    for _ in 0..PLIES {
        let Some(&mv) = legal_moves(&position).choose(&mut random) else { break };
        let mut next = position.clone();
        next.apply_move32(mv);
        for view in Color::iter() {
            let mut after = set.active_list(&state_of(&next), view);
            check_limits(set, &after)?;
            let mut delta = Delta::default();
            if !set.delta(&position, mv, view, &mut delta) {
                continue;
            }
            let mut before = set.active_list(&state_of(&position), view);
            before.extend(delta.added);
            after.extend(delta.removed);
            before.sort_unstable();
            after.sort_unstable();
            if before != after {
                let sfen = setup::to_sfen(&state_of(&position));
                return Err(format!(
                    "disagrees with `active` in its `delta` for {} in `{sfen}`",
                    mv.to_move()
                ));
            }
        }
        position = next;
    }
    Ok(())
}
