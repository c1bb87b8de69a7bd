//! The value objective: the predicted chance of winning, against a blend of the game's result and
//! the search's score. Validation measures every model by it.

use std::sync::{Arc, RwLock};

use burn::tensor::Tensor;
use burn::tensor::activation::{log_sigmoid, relu};
use rand::RngExt;
use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::labels::Labels;
use super::objective::Objective;
use crate::data::{Record, Sample};
use crate::eval::{Evaluator, Material};
use crate::nn::{Inputs, Plan, kernels, upload};
use crate::recipe::Recipe;
use crate::recipe::{Data, Goal, Loss};
use crate::search::{Branch, Searcher};
use crate::shogi::{PositionState, Score};
use crate::support::random::{self, Random};

pub struct Value {
    goal: Goal,
    score_scale: f32,
    data: Data,
    mirror: bool,
    /// If set, these stand in for each game's own positions.
    labels: Option<Arc<Labels>>,
    /// The weights that quiescence searches run under.
    evaluator: RwLock<Box<dyn Evaluator>>,
}

/// The score and the leaf of each sample's quiescence search, whatever the number of threads.
pub fn quiet_leaves(evaluator: &dyn Evaluator, samples: &[Sample]) -> Vec<(Score, Branch)> {
    const SAMPLES_PER_JOB: usize = 1024;
    let search = |samples: &[Sample]| {
        let searcher = Searcher::new(evaluator, Searcher::hash_bytes_for(Some(1)), 1);
        searcher
            .expect("the hash table is small")
            .quiet_leaves(samples.iter().map(|sample| &sample.state))
    };
    samples.par_chunks(SAMPLES_PER_JOB).flat_map_iter(search).collect()
}

/// A position to train on, with the chance that its side to move should be given.
pub struct Lesson {
    pub state: PositionState,
    pub target: f32,
    /// What the search made of it.
    pub score: Score,
}

impl Value {
    pub fn new(recipe: &Recipe, score_scale: f32) -> Self {
        Self {
            goal: recipe.objective.clone(),
            score_scale,
            data: recipe.data.clone(),
            mirror: recipe.training.mirror,
            labels: None,
            evaluator: RwLock::new(Box::new(Material::default())),
        }
    }

    pub fn with_labels(self, labels: Option<Arc<Labels>>) -> Self {
        Self { labels, ..self }
    }

    /// The leaves of `samples`, but for those where the search finds a mate.
    pub fn lessons_at_leaves(
        &self,
        evaluator: &dyn Evaluator,
        samples: &[Sample],
        progress: f64,
    ) -> Vec<Lesson> {
        let lesson = |((score, leaf), sample): ((Score, Branch), &Sample)| {
            let Branch::Leaf(state, sign) = leaf else { return None };
            let target = 0.5 + sign * (self.target(sample, progress) - 0.5);
            Some(Lesson { state, target, score: Score(sign as i32 * score.0) })
        };
        quiet_leaves(evaluator, samples).into_iter().zip(samples).filter_map(lesson).collect()
    }

    /// Blends each score with those after it. That sees further than a search, with less noise than
    /// the result. The chain breaks wherever a position does not follow from the one before.
    fn look_ahead(&self, samples: &mut [Sample]) {
        for index in (1..samples.len()).rev() {
            let (next, sample) = (samples[index], &mut samples[index - 1]);
            if let (Some(own), Some(later), true) = (sample.score, next.score, next.follows(sample))
            {
                let [own, later] = [own, -later].map(|score| score.win_rate(self.score_scale));
                sample.score = Some(Score::from_win_rate(
                    own + self.goal.foresight as f32 * (later - own),
                    self.score_scale,
                ));
            }
        }
    }

    /// A sample that lacks its score or its result is judged by the other alone.
    pub fn target(&self, sample: &Sample, progress: f64) -> f32 {
        let result_weight = self.goal.result_weight_at(progress);
        let by_score = sample.score.map(|score| score.win_rate(self.score_scale));
        let by_result = sample.outcome.map(|outcome| outcome.points());
        by_result
            .zip(by_score)
            .map(|(result, score)| score + result_weight * (result - score))
            .or(by_result)
            .or(by_score)
            .unwrap_or(0.5)
    }
}

impl Objective for Value {
    type Item = Sample;
    type Targets = Vec<f32>;

    const BYTES_PER_POSITION: usize = size_of::<Sample>();
    const UNIT: &str = "positions";

    fn searches(&self) -> bool {
        self.goal.quiescence
    }

    fn refresh(&self, evaluator: Box<dyn Evaluator>) {
        *self.evaluator.write().expect("no holder panics") = evaluator;
    }

    fn extract(&self, record: Record, items: &mut Vec<Sample>) {
        if let Some(labels) = &self.labels {
            return items.extend(labels.0.get(&record.fingerprint()).into_iter().flatten());
        }
        let thinning = self.data.positions_per_game.map(|most| (most, record.fingerprint()));
        let is_labelled = |sample: &Sample| sample.score.is_some() || sample.outcome.is_some();
        let mut samples = record.into_samples();
        if self.goal.foresight > 0.0 {
            self.look_ahead(&mut samples);
        }
        let first = items.len();
        items.extend(
            samples
                .into_iter()
                .filter(|sample| is_labelled(sample) && self.data.filter.keeps(sample)),
        );
        if let Some((most, game)) = thinning {
            items[first..].shuffle(&mut random::stream(game, "positions of a game", 0));
            items.truncate(first + most);
        }
    }

    fn prepare(
        &self,
        samples: &[Sample],
        plan: &Plan,
        progress: f64,
        random: &mut Random,
    ) -> (Inputs, Vec<f32>) {
        let mut mirrored = || self.mirror && random.random();
        if self.goal.quiescence {
            let evaluator = self.evaluator.read().expect("no holder panics");
            let lessons = self.lessons_at_leaves(evaluator.as_ref(), samples, progress);
            if !lessons.is_empty() {
                // Batches have one size, so others stand in for the mates.
                let batch = || (0..samples.len()).map(|at| &lessons[at % lessons.len()]);
                let inputs = Inputs::new(plan, batch().map(|lesson| (&lesson.state, mirrored())));
                return (inputs, batch().map(|lesson| lesson.target).collect());
            }
        }
        let inputs = Inputs::new(plan, samples.iter().map(|sample| (&sample.state, mirrored())));
        (inputs, samples.iter().map(|sample| self.target(sample, progress)).collect())
    }

    fn add_loss(
        &self,
        total: Option<Tensor<1>>,
        log_odds: Tensor<1>,
        targets: &Vec<f32>,
    ) -> Tensor<1> {
        let (count, device) = (targets.len(), log_odds.device());
        let total = total.unwrap_or_else(|| upload(vec![0.0; count], [count], &device));
        let (targets, weight) = (upload(targets.clone(), [count], &device), 1.0 / count as f32);
        let losses = match self.goal.loss {
            Loss::Squared => return kernels::add_squared_error(total, log_odds, targets, weight),
            Loss::CrossEntropy => (-targets + 1.0) * log_odds.clone() - log_sigmoid(log_odds),
            Loss::Hinge => relu((targets * -2.0 + 1.0) * log_odds + 1.0),
        };
        total + losses * weight
    }
}
