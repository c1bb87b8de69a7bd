//! The search behind a Boltzmann policy. Play and training use the same one, so training can take the
//! leaves that play has found.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Mutex};

use xxhash_rust::xxh3::Xxh3Default;

use super::{Branch, MoveValues, PolicyConfig, Searcher};
use crate::eval::Evaluator;
use crate::shogi::{Game, Move, Position};
use crate::support::Result;

/// Values moves. A result depends on the weights and the game alone, and not on earlier searches.
pub struct BoltzmannSearch {
    searcher: Searcher,
    pub policy: PolicyConfig,
    cache: Option<Arc<LeafCache>>,
}

impl BoltzmannSearch {
    pub fn new(
        evaluator: &dyn Evaluator,
        policy: PolicyConfig,
        hash_bytes: Option<usize>,
        cache: Option<Arc<LeafCache>>,
    ) -> Result<Self> {
        // The table is cleared for every position, so it should be no larger than needed.
        let suited_bytes = (16 << 10) << (2 * policy.depth).min(10);
        let mut searcher = Searcher::new(evaluator, hash_bytes.unwrap_or(suited_bytes), 1)?;
        // Training derives the policy's gradient from the evaluator's own scores.
        searcher.parameters = searcher.parameters.without_correction();
        Ok(Self { searcher, policy, cache })
    }

    /// The moves among which the policy chooses at the end of `game`.
    pub fn values_in(&mut self, game: &Game) -> Arc<MoveValues> {
        let key = key_of(game);
        if let Some(values) = self.cache.as_ref().and_then(|cache| cache.get(key)) {
            return values;
        }
        let values = Arc::new(self.values_with(game.position(), &[]));
        if let Some(cache) = &self.cache {
            cache.insert(key, &values);
        }
        values
    }

    /// The moves among which the policy chooses, and the legal ones of `required`.
    pub fn values_with(&mut self, position: &Position, required: &[Move]) -> MoveValues {
        // A quiescence search teaches the history tables nothing.
        if self.policy.depth == 0 {
            self.searcher.table.clear()
        } else {
            self.searcher.clear()
        }
        self.searcher.move_values(position, self.policy, required)
    }
}

/// The way to a position counts too, since a move may repeat an earlier one.
fn key_of(game: &Game) -> u64 {
    let mut hasher = Xxh3Default::new();
    game.position().key().low_u64().hash(&mut hasher);
    game.moves().hash(&mut hasher);
    hasher.finish()
}

/// The results of searches under one policy and one set of weights, as many as fit in some memory.
#[derive(Debug)]
pub struct LeafCache(Mutex<Entries>);

#[derive(Debug)]
struct Entries {
    values: HashMap<u64, Arc<MoveValues>>,
    free_bytes: usize,
}

impl LeafCache {
    pub fn new(bytes: usize) -> Self {
        Self(Mutex::new(Entries { values: HashMap::new(), free_bytes: bytes }))
    }

    fn get(&self, key: u64) -> Option<Arc<MoveValues>> {
        self.0.lock().expect("no holder panics").values.get(&key).cloned()
    }

    fn insert(&self, key: u64, values: &Arc<MoveValues>) {
        let bytes = size_of::<MoveValues>() + bytes_of(&values.branches);
        let mut entries = self.0.lock().expect("no holder panics");
        if let Some(left) = entries.free_bytes.checked_sub(bytes) {
            entries.free_bytes = left;
            entries.values.insert(key, Arc::clone(values));
        }
    }
}

fn bytes_of(branches: &[Branch]) -> usize {
    let below = |branch: &Branch| match branch {
        Branch::Reply(replies) => bytes_of(replies),
        _ => 0,
    };
    size_of_val(branches) + branches.iter().map(below).sum::<usize>()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::search::Backup;
    use crate::shogi::testing::random_game;

    #[test]
    fn kept_leaves_are_those_of_a_new_search_and_a_full_cache_keeps_no_more() {
        const GAMES: u64 = 30;
        let net = crate::eval::open("builtin-v1").unwrap();
        for (backup, depth) in
            [(Backup::Minimax, 0), (Backup::Minimax, 2), (Backup::Expectation, 0)]
        {
            let policy = PolicyConfig { backup, depth, ..PolicyConfig::default() };
            let search = |cache| BoltzmannSearch::new(net.as_ref(), policy, None, cache).unwrap();
            let cache = Arc::new(LeafCache::new(10_000));
            let mut player = search(Some(Arc::clone(&cache)));
            let games: Vec<Game> = (0..GAMES).map(|seed| random_game(seed, 40)).collect();
            let played: Vec<_> = games.iter().map(|game| player.values_in(game)).collect();

            let mut trainer = search(Some(cache));
            let mut kept = 0;
            for (game, played) in games.iter().zip(played).rev() {
                kept += u64::from(Arc::ptr_eq(&trainer.values_in(game), &played));
                assert_eq!(search(None).values_in(game), played);
            }
            assert!((1..GAMES).contains(&kept), "{kept}");
        }
    }
}
