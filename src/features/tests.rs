//! What must hold for every sparse feature set.

pub use super::progress::tests::random_table;
use super::*;
use crate::shogi::setup::mirror_image;
use crate::shogi::testing::{random_game, random_states};
use crate::shogi::{Color, Move32, Position, PositionState, setup, state_of};

/// K-P behind the trait alone, so that no fast path knows it.
pub struct Opaque {
    pub name: &'static str,
    pub has_deltas: bool,
    pub count: usize,
}

impl SparseFeatures for Opaque {
    fn name(&self) -> &str {
        self.name
    }

    fn count(&self) -> usize {
        self.count
    }

    fn max_active(&self) -> usize {
        KP.max_active()
    }

    fn active(&self, position: &PositionState, view: Color, out: &mut Vec<u32>) {
        KP.active(position, view, out);
    }

    fn delta(&self, position: &Position, mv: Move32, view: Color, delta: &mut Delta) -> bool {
        self.has_deltas && !mv.is_drop() && KP.delta(position, mv, view, delta)
    }
}

fn sparse_sets() -> impl Iterator<Item = &'static dyn SparseFeatures> {
    BUILT_IN.iter().filter_map(|features| features.sparse())
}

fn sorted(mut indices: Vec<u32>) -> Vec<u32> {
    indices.sort_unstable();
    indices
}

#[test]
fn both_views_at_once_equal_each_view_alone() {
    for (set, state) in
        sparse_sets().flat_map(|set| random_states(200).into_iter().map(move |state| (set, state)))
    {
        for (mirrored, seen) in [(false, state), (true, mirror_image(&state))] {
            let mut views = Vec::new();
            let mut end_view = |out: &mut Vec<u32>| views.push(sorted(std::mem::take(out)));
            set.active_in_both_views(&state, mirrored, &mut Vec::new(), &mut end_view);
            let order = [state.side_to_move, state.side_to_move.flip()];
            assert_eq!(views, order.map(|view| sorted(set.active_list(&seen, view))), "{set:?}");
        }
    }
}

#[test]
fn a_delta_leads_to_the_features_after_the_move() {
    let mut deltas = 0;
    for (set, game) in
        sparse_sets().flat_map(|set| (0..4).map(move |seed| (set, random_game(seed, 200))))
    {
        let mut position = setup::position_of(game.start());
        for (&mv, view) in
            game.moves().iter().zip([Color::BLACK, Color::BLACK, Color::WHITE].into_iter().cycle())
        {
            let mv = position.move32_from_move(mv);
            let before = set.active_list(&state_of(&position), view);
            let mut delta = Delta::default();
            let has_delta = set.delta(&position, mv, view, &mut delta);
            position.apply_move32(mv);
            if has_delta {
                let after = set.active_list(&state_of(&position), view);
                assert_eq!(
                    sorted([before, delta.added].concat()),
                    sorted([after, delta.removed].concat())
                );
                deltas += 1;
            }
        }
    }
    assert!(deltas > 1000, "{deltas}");
}

#[test]
fn the_fingerprints_that_checkpoints_hold_stay_as_they_are() {
    let fingerprints: Vec<String> = BUILT_IN.iter().filter_map(|set| set.fingerprint()).collect();
    assert_eq!(
        fingerprints[..4],
        ["df7be7d4eb1bc232", "770458d8e3371dd4", "ecd34dc45ee8e393", "feaa46930a185293"]
    );
}

#[test]
fn a_set_with_a_wrong_delta_is_refused() {
    struct ForgetsCaptures;

    impl SparseFeatures for ForgetsCaptures {
        fn name(&self) -> &str {
            "forgetful"
        }

        fn count(&self) -> usize {
            KP.count()
        }

        fn max_active(&self) -> usize {
            KP.max_active()
        }

        fn active(&self, position: &PositionState, view: Color, out: &mut Vec<u32>) {
            KP.active(position, view, out);
        }

        fn delta(&self, position: &Position, mv: Move32, view: Color, delta: &mut Delta) -> bool {
            KP.delta(position, mv, view, delta);
            delta.removed.truncate(1);
            true
        }
    }
    let refusal = register(ForgetsCaptures).unwrap_err().to_string();
    assert!(refusal.contains("its `delta` for"), "{refusal}");
}

#[test]
fn a_set_that_leaves_its_own_range_is_refused() {
    let refusal = register(Opaque { name: "short", has_deltas: false, count: 100 }).unwrap_err();
    assert!(refusal.to_string().contains("but its `count` is 100"), "{refusal}");
    assert!(named("short").is_err());
}

pub fn all_factors() -> Factorization {
    Factorization::Chosen(enumset::EnumSet::all())
}
