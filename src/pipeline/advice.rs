//! Tells the user when a net does not suit its data, and what would.

use indicatif::HumanCount;
use tracing::warn;

use crate::objective::Loss;
use crate::recipe::Recipe;
use crate::support::Result;
use crate::support::statistics::mean;
use crate::train::metrics::{Metric, MetricLine, TrainMetrics};
use crate::train::{FitPlan, Hook, TrainState};

/// Warns before training of a net that is far too large, and after it of overfitting.
pub struct Advisor<'a> {
    recipe: &'a Recipe,
    /// The steps of the schedule, if this call takes some and the data is gone through whole.
    total_steps: Option<u64>,
}

impl<'a> Advisor<'a> {
    pub fn new(recipe: &'a Recipe) -> Self {
        Self { recipe, total_steps: None }
    }
}

impl Hook for Advisor<'_> {
    fn on_begin(&mut self, plan: &FitPlan, _: &mut TrainState) -> Result<()> {
        // A run of less than a pass is a trial, and meets no position twice.
        if plan.epochs * plan.repeats < 1.0 || plan.done_steps >= plan.total_steps {
            return Ok(());
        }
        self.total_steps = Some(plan.total_steps);
        let items = (plan.split.training as f64 / plan.repeats) as u64;
        let positions = items * self.recipe.objective.needs().positions_per_item as u64;
        if let Some(warning) = size_warning(self.recipe, positions) {
            warn!("{warning}");
        }
        Ok(())
    }

    fn on_end(&mut self, state: &mut TrainState) -> Result<()> {
        if self.total_steps == Some(state.progress.done) {
            let curves = Curves::of(MetricLine::read_all(&state.dir().path)?);
            let overfitting = overfitting_warning(self.recipe, &curves);
            let unrounded = unrounded_warning(self.recipe, state);
            for warning in overfitting.into_iter().chain(unrounded) {
                warn!("{warning}");
            }
        }
        Ok(())
    }
}

fn size_warning(recipe: &Recipe, positions: u64) -> Option<String> {
    const MAX_WEIGHTS_PER_POSITION: f64 = 20.0;
    let is_new_nnue = recipe.model.is_nnue_or_sfnn() && recipe.training.init.is_none();
    let features = recipe.model.features.sparse().filter(|_| is_new_nnue)?;
    let width = recipe.model.transformer_width()?;
    // Weights that learn slowly count for less, and virtual ones count in full.
    let slowed = (1.0 - recipe.optimizer.feature_rate) * (features.count() * width) as f64;
    let shared = recipe.virtual_features().map_or(0, |shared| shared.count() * width);
    let weights = recipe.model.parameters() as f64 - slowed + shared as f64;
    if weights <= MAX_WEIGHTS_PER_POSITION * positions as f64 {
        return None;
    }
    let cure = match features.as_king_buckets() {
        _ if recipe.model.as_sfnn().is_some() && recipe.chosen.is_empty() => {
            "take the recipe sfnn256"
        }
        Some(_) if recipe.virtual_features().is_none() => {
            "share weights as the recipes halfkp256-factorized and small-data do"
        }
        _ => "lower model.network.width",
    };
    Some(format!(
        "{} has {} parameters, far too many for {} positions; get more data, or {cure}",
        recipe.model,
        HumanCount(recipe.model.parameters()),
        HumanCount(positions)
    ))
}

/// The warning for a finished run that has kept weights from before its rounding began.
fn unrounded_warning(recipe: &Recipe, state: &TrainState) -> Option<String> {
    let kept = state.progress.kept_step.filter(|_| recipe.model.is_nnue_or_sfnn())?;
    let config = recipe.train_config(state.score_scale());
    let rounds_at = |step: u64| config.rounds_at(step - 1, state.progress.done);
    (rounds_at(state.progress.done) && !rounds_at(kept)).then(|| {
        format!(
            "the model is that of step {}, which had the lowest loss but is from before the rounding began; \
             a shorter run, or training.keep = \"last\", gives one that suits the engine's integers",
            HumanCount(kept)
        )
    })
}

/// The losses of a finished run.
struct Curves {
    /// Each validation after the start, with its step.
    validation: Vec<(u64, f64)>,
    /// The mean over the last tenth of the steps, since one small batch says little.
    final_training: Option<f64>,
}

impl Curves {
    fn of(lines: Vec<MetricLine>) -> Self {
        let mut validation = Vec::new();
        let mut training = Vec::new();
        for line in lines {
            match line.metric {
                Metric::Validation(metrics) if metrics.step > 0 => {
                    validation.extend(metrics.validation_loss.map(|loss| (metrics.step, loss)));
                }
                Metric::Train(TrainMetrics::Steps(metrics)) => {
                    training.push((metrics.step, metrics.loss));
                }
                _ => {}
            }
        }
        Self { validation, final_training: mean_of_last_tenth(&training) }
    }
}

fn mean_of_last_tenth(losses: &[(u64, f64)]) -> Option<f64> {
    let &(last_step, _) = losses.last()?;
    let late = &losses[losses.partition_point(|&(step, _)| 10 * step < 9 * last_step)..];
    mean(late.iter().map(|&(_, loss)| loss))
}

fn overfitting_warning(recipe: &Recipe, curves: &Curves) -> Option<String> {
    const MAX_RISE: f64 = 1.03;
    const MAX_RATIO_TO_TRAINING: f64 = 3.0;
    let &(_, last) = curves.validation.last()?;
    let &(best_step, best) = curves.validation.iter().min_by(|a, b| a.1.total_cmp(&b.1))?;
    let targets = recipe.objective.value_targets();
    // Only then is the training loss the same quantity as the validation loss.
    let is_comparable = recipe.objective.kind() == "value"
        && targets.loss == Loss::Squared
        && recipe.data.validation.is_empty();
    let symptom = match curves.final_training.filter(|_| is_comparable) {
        _ if last > MAX_RISE * best && recipe.trains_on_values() => {
            format!(
                "the validation loss was lowest at step {}, and has risen by {:.0}% since",
                HumanCount(best_step),
                100.0 * (last / best - 1.0)
            )
        }
        Some(training) if last > MAX_RATIO_TO_TRAINING * training => {
            format!("the validation loss is {:.1} times the training loss", last / training)
        }
        _ => return None,
    };
    Some(format!("the net overfits: {symptom}; {}", overfitting_cure(recipe)))
}

/// The likeliest remedy that the recipe does not use yet.
fn overfitting_cure(recipe: &Recipe) -> &'static str {
    const MAX_RESULT_WEIGHT: f32 = 0.25;
    let is_chosen = |key: &str| recipe.chosen.contains_key(key);
    let result_weight = recipe.objective.value_targets().result_weight_at(1.0);
    if result_weight > MAX_RESULT_WEIGHT && !is_chosen("objective.result_weight") {
        "it learns the results of the games by heart, so set objective.result_weight = \"auto\", or get more games"
    } else if recipe.virtual_features().is_none() && recipe.model.features.count() > 10_000 {
        "get more data, or share weights with training.factorize"
    } else if !is_chosen("optimizer.weight_decay") {
        "get more data, or set optimizer.weight_decay = \"auto\""
    } else if !is_chosen("training.epochs") && recipe.training.epochs > 1.0 {
        "get more data, or lower training.epochs"
    } else {
        "get more data"
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pipeline::tests::recipe;
    use crate::recipe::DataFacts;

    fn fitted(name: &str, settings: &str, positions: u64) -> Recipe {
        recipe(name, settings).fitted_to(DataFacts::of_games(positions)).unwrap()
    }

    #[test]
    fn a_net_is_too_large_by_the_weights_that_it_does_not_share() {
        let warning = |name, positions| size_warning(&fitted(name, "", positions), positions);
        assert!(warning("halfkp256", 1_000_000).unwrap().contains("halfkp256-factorized"));
        assert!(warning("small-data", 10_000).unwrap().contains("model.network.width"));
        assert!(warning("sfnn1024", 1_000_000).unwrap().contains("sfnn256"));
        for (name, positions) in
            [("halfkp256", 100_000_000), ("halfkp256-factorized", 1_000_000), ("kp256", 100_000)]
        {
            assert_eq!(warning(name, positions), None, "{name}");
        }
    }

    #[test]
    fn one_lucky_batch_does_not_decide_the_training_loss() {
        let losses = [(50, 9.0), (89, 9.0), (90, 4.0), (99, 4.0), (100, 1.0)];
        assert_eq!(mean_of_last_tenth(&losses), Some(3.0));
        assert_eq!(mean_of_last_tenth(&[]), None);
    }

    #[test]
    fn overfitting_shows_as_a_rise_or_a_gap_and_gets_the_cure_that_is_left() {
        let warning = |settings, last: f64, training: f64| {
            let curves = Curves {
                validation: vec![(10, 0.02), (20, 0.01), (30, last)],
                final_training: Some(training),
            };
            overfitting_warning(&fitted("kp256", settings, 1_000_000), &curves)
        };
        assert_eq!(warning("", 0.0101, 0.007), None);
        assert_eq!(warning("objective.loss=wrm", 0.009, 0.001), None);
        for settings in ["", "training.epochs=1"] {
            assert!(warning(settings, 0.012, 0.007).unwrap().ends_with("get more data"));
        }
        for (found, words) in [
            (warning("training.epochs=9", 0.012, 0.007), ["20, and has risen by 20%", "epochs"]),
            (warning("objective.result_weight=0.5", 0.009, 0.002), ["4.5 times", "result_weight"]),
            (warning("optimizer.weight_decay=0", 0.009, 0.002), ["4.5 times", "weight_decay"]),
        ] {
            let found = found.unwrap();
            assert!(words.iter().all(|words| found.contains(words)), "{found}");
        }
    }
}
