//! The Boltzmann policy of a run, from one generation to the next.

use std::sync::Arc;

use rand::seq::IndexedRandom;

use super::games::GameGenerator;
use crate::play::PolicyFigures;
use crate::recipe::Recipe;
use crate::search::{LeafCache, PolicyConfig};
use crate::support::{Result, random};
use crate::train::TrainState;

/// The policy that one generation plays by or trains.
pub struct GenerationPolicy {
    pub config: PolicyConfig,
    /// Carries the leaves from play to training, if the policy plays.
    pub leaves: Option<Arc<LeafCache>>,
}

impl GenerationPolicy {
    pub fn of(recipe: &Recipe, generation: u64, state: &TrainState) -> Self {
        let mut config = recipe.policy_in(generation);
        if let Some(temperature) =
            state.temperature().filter(|_| recipe.policy.exploration.is_some())
        {
            config.temperature = temperature;
        }
        let cache = || LeafCache::new((recipe.data.memory_mb as usize) << 20).into();
        Self { config, leaves: recipe.objective.needs().on_policy().then(cache) }
    }
}

/// Measures the policy of `recipe` with the new weights of `state`, in the games of `generation`. The
/// state gets the temperature, which the recipe may leave to this measurement.
pub fn calibrate(
    recipe: &Recipe,
    generation: u64,
    generator: &GameGenerator,
    state: &mut TrainState,
) -> Result<PolicyFigures> {
    const POSITIONS_PER_GAME: usize = 2;
    const MAX_POSITIONS: usize = 400;
    let mut random = random::stream(recipe.training.seed, "temperature", generation);
    let mut states = Vec::new();
    generator.read(generation, |record| {
        if states.len() < MAX_POSITIONS {
            let mut samples = record.into_samples();
            samples.retain(|sample| recipe.data.filter.keeps(sample));
            states
                .extend(samples.sample(&mut random, POSITIONS_PER_GAME).map(|sample| sample.state));
        }
    })?;
    let policy = GenerationPolicy::of(recipe, generation, state).config;
    let evaluator = state.evaluator()?;
    let figures =
        PolicyFigures::of(evaluator.as_ref(), policy, recipe.policy.exploration, &states)?;
    state.set_temperature(figures.temperature);
    Ok(figures)
}
