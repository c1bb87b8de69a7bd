//! The rules that choose the automatic keys. docs/fitting.md says what each one rests on.
//!
//! Most run from what was measured to be best for a million positions to what the field uses for
//! billions, evenly in the logarithm of the size.

use toml::Value;

use super::{AutoKey, Recipe};
use crate::model::DEFAULT_SCORE_SCALE;
use crate::objective::Loss;

/// The sizes, in positions to train on, at which the settings for little and for much data apply.
const LITTLE_DATA: f64 = 1e6;
const MUCH_DATA: f64 = 2e9;
const USUAL_DECAY: f64 = 0.01;
const MIN_STEPS_PER_EPOCH: f64 = 200.0;

/// What the rules know about the data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DataFacts {
    /// The positions to train on, after the filter. Those that a weight repeats count once.
    pub positions: u64,
    /// How often a pass takes a position on average, which is 1 unless the data has weights.
    pub repeats: f64,
    /// Whether any position has a score.
    pub has_scores: bool,
    /// Whether most positions come in the order of their games.
    pub has_order: bool,
    /// The scale under which the scores predict the results best, if there is one.
    pub fitted_scale: Option<f32>,
}

impl DataFacts {
    /// What so many `games` of self-play will hold.
    pub fn of_self_play(games: u64) -> Self {
        const POSITIONS_PER_GAME: u64 = 70;
        Self::of_games(games.saturating_mul(POSITIONS_PER_GAME))
    }

    /// Scored games in their order, as self-play gives them.
    pub fn of_games(positions: u64) -> Self {
        Self { positions, repeats: 1.0, has_scores: true, has_order: true, fitted_scale: None }
    }
}

impl Recipe {
    /// This recipe with a value for each automatic key.
    pub fn fitted_to(&self, data: DataFacts) -> Result<Self, String> {
        let mut recipe = self.clone();
        for key in self.auto {
            let value = Rules { recipe: &recipe, data }.value_of(key);
            recipe = recipe.with_choice(key, value)?;
        }
        recipe.check()?;
        Ok(recipe)
    }
}

struct Rules<'a> {
    /// With the keys before the one in question chosen.
    recipe: &'a Recipe,
    data: DataFacts,
}

impl Rules<'_> {
    fn value_of(&self, key: AutoKey) -> Value {
        let number = match key {
            AutoKey::Batch => return Value::Integer(self.batch() as i64),
            AutoKey::LearningRate => self.learning_rate(),
            AutoKey::Epochs => self.epochs(),
            AutoKey::WeightDecay => self.weight_decay(),
            AutoKey::DenseDecay => self.dense_decay(),
            AutoKey::FeatureRate => self.feature_rate(),
            AutoKey::HiddenRate => self.hidden_rate(),
            AutoKey::ResultWeight => self.result_weight(),
            AutoKey::ScoreLambda => self.score_lambda(),
            AutoKey::ScoreScale => self.score_scale(),
        };
        // Two digits are all that the rules can claim, and they make a recipe easy to read.
        format!("{number:.1e}").parse::<f64>().expect("it is a number").into()
    }

    fn positions(&self) -> f64 {
        self.data.positions.max(1) as f64
    }

    /// A net from `init` must not forget what it has learned.
    fn is_fine_tuning(&self) -> bool {
        self.recipe.training.init.is_some()
    }

    /// Goes from `little` to `much` as the data grows, by equal factors.
    fn by_size(&self, little: f64, much: f64) -> f64 {
        let size = (self.positions() / LITTLE_DATA).ln() / (MUCH_DATA / LITTLE_DATA).ln();
        little * (much / little).powf(size.clamp(0.0, 1.0))
    }

    fn batch(&self) -> usize {
        const MIN_POSITIONS: f64 = 64.0;
        let most = (self.positions() / MIN_STEPS_PER_EPOCH).max(MIN_POSITIONS);
        let positions = 1_usize << self.by_size(2048.0, 65_536.0).min(most).log2().round() as u32;
        positions.div_ceil(self.recipe.objective.needs().positions_per_item.max(1))
    }

    /// Very little data gives too few steps for the usual rate.
    fn learning_rate(&self) -> f64 {
        const ENOUGH_POSITIONS: f64 = 4e5;
        let fraction = if self.is_fine_tuning() { 0.1 } else { 1.0 };
        let boost = (ENOUGH_POSITIONS / self.positions()).sqrt().clamp(1.0, 2.0);
        fraction * boost * self.by_size(7.5e-4, 8.75e-4)
    }

    /// Shuffled positions have their own scores as targets, with none of the luck of later play. A net
    /// with fewer weights than there are positions is slow to learn those by heart.
    fn epochs(&self) -> f64 {
        let has_plain_scores = self.data.has_scores && !self.data.has_order;
        let is_small = self.recipe.model.parameters() < self.data.positions;
        let on_little_data = if has_plain_scores && is_small { 16.0 } else { 8.0 };
        self.by_size(on_little_data, 4.0) / self.data.repeats
    }

    /// Decay forgets a step after `1 / (rate * decay)` more. That span should be a fixed part of a pass
    /// over the data (Wang and Aitchison, 2024), so small data gets a strong decay.
    fn weight_decay(&self) -> f64 {
        const SPANS_PER_EPOCH: f64 = 1.5;
        if self.is_fine_tuning() {
            return USUAL_DECAY;
        }
        let steps = self.positions() / self.recipe.positions_per_step() as f64;
        let rate = self.recipe.optimizer.learning_rate;
        (SPANS_PER_EPOCH / (rate * steps.max(MIN_STEPS_PER_EPOCH))).clamp(USUAL_DECAY, 100.0)
    }

    fn dense_decay(&self) -> f64 {
        let decay = self.recipe.optimizer.weight_decay;
        (decay / 16.0).max(decay.min(USUAL_DECAY))
    }

    /// A feature that is seldom seen would learn noise, so it leans on its virtual features.
    fn feature_rate(&self) -> f64 {
        const POSITIONS_PER_FEATURE: f64 = 1500.0;
        if !self.recipe.virtual_features().is_some_and(|shared| shared.covers_hands()) {
            return 1.0;
        }
        let features = self.recipe.model.features.count() as f64;
        (self.positions() / (POSITIONS_PER_FEATURE * features)).min(1.0)
    }

    /// Adam moves each weight equally far, so a unit with many inputs moves fast enough to die.
    fn hidden_rate(&self) -> f64 {
        const FULL_RATE_INPUTS: f64 = 64.0;
        let model = &self.recipe.model;
        match &model.dense_layers()[..] {
            [first, _, ..] if model.is_nnue_or_sfnn() => {
                self.by_size((FULL_RATE_INPUTS / first.inputs as f64).min(1.0), 1.0)
            }
            _ => 1.0,
        }
    }

    /// A result is one noisy bit for a whole game, so it is worth more where games are many.
    fn result_weight(&self) -> f64 {
        if self.data.has_scores { self.by_size(0.05, 0.2) } else { 1.0 }
    }

    fn score_lambda(&self) -> f64 {
        if self.data.has_scores && self.data.has_order { 0.6 } else { 0.0 }
    }

    fn score_scale(&self) -> f64 {
        // The win-rate model has scales of its own.
        let is_logistic = self.recipe.objective.value_targets().loss != Loss::Wrm;
        let fitted = self.data.fitted_scale.filter(|_| is_logistic);
        fitted.unwrap_or(DEFAULT_SCORE_SCALE).clamp(300.0, 1200.0).into()
    }
}
