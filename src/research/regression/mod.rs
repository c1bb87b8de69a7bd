//! Hondoh and Kotani's iterated regression: values are nudged toward the order that game records
//! give them, and a linear model is fitted to the nudged ones, again and again.

mod graph;
mod nudge;

use std::ops::ControlFlow;

use graph::{GameConstraints, GraphBuilder, PreferenceGraph};
use indicatif::HumanCount;
use nalgebra::{DMatrix, DVector};
use nudge::{Change, changes};
use tracing::info;

use super::rounds::Rounds;
use crate::data::Record;
use crate::data::loader::ValidationSplit;
use crate::eval::Material;
use crate::features::{DenseSet, Features};
use crate::model::Checkpoint;
use crate::pipeline::offline::OfflineJob;
use crate::recipe::RegressionConfig;
use crate::search::Searcher;
use crate::support::{Error, Result, parallel};
use crate::train::metrics::{Metric, RoundMetrics};
use crate::train::{Hook, TrainSummary};

/// Near 0 a value, which runs from -1 to 1, is half the log-odds.
const LOG_ODDS_PER_VALUE: f32 = 2.0;
/// Nudges this small change nothing any more.
const MIN_NUDGE: f64 = 1e-4;

/// Fits a linear model over dense features to the moves of the job's games.
pub fn train(job: &OfflineJob, hooks: &mut dyn Hook) -> Result<TrainSummary> {
    let OfflineJob { recipe, monitor, .. } = *job;
    let Features::Dense(features) = recipe.model.features else {
        unreachable!("the recipe is checked")
    };
    let score_scale = job.score_scale()?;
    let mut rounds = Rounds::open(job, hooks)?;
    let config = recipe.regression.clone().unwrap_or_default();
    let (split, validation) = rounds.hold_out(score_scale)?;
    let graph = build_graph(job, features, split, config.quiescence)?;
    let mut model =
        Checkpoint { score_scale, recipe: recipe.to_toml(), ..Checkpoint::zeros(&recipe.model) };
    let commit = |rounds: &mut Rounds, model: &Checkpoint| {
        let satisfied = graph.satisfied(&values(&graph, model));
        rounds.dir.log(Metric::Order { step: rounds.progress.done, satisfied })?;
        rounds.arrays = model.arrays.clone();
        rounds.commit(model, validation.measure_checkpoint(model, &rounds.progress)?, true)
    };
    if rounds.arrays.is_empty() {
        let known = graph.nodes.iter().enumerate().filter_map(|(at, node)| {
            Some(Change { node: at, by: node.fixed()?, weight: node.times_fixed() })
        });
        regress(&graph, &known.collect::<Vec<_>>(), &mut model);
        commit(&mut rounds, &model)?;
    } else {
        model.arrays = rounds.arrays.clone();
        model.check().map_err(|_| rounds.dir.mismatch())?;
    }
    let iterations = recipe.training.steps.unwrap_or(config.iterations);
    monitor.begin("regression", "iterations", rounds.progress.done, iterations);
    while rounds.begin(iterations)? {
        let nudge = config.nudge * config.decay.powf(rounds.progress.done as f64);
        if nudge < MIN_NUDGE {
            break;
        }
        let changes =
            changes(&graph, &values(&graph, &model), &RegressionConfig { nudge, ..config });
        regress(&graph, &changes, &mut model);
        let metrics = RoundMetrics { nudged: Some(changes.len()), ..RoundMetrics::default() };
        rounds.end(graph.nodes.len() as u64, metrics)?;
        commit(&mut rounds, &model)?;
        monitor.advance(1);
    }
    let satisfied = 100.0 * graph.satisfied(&values(&graph, &model));
    info!("{satisfied:.1}% of {} constraints are satisfied", HumanCount(graph.constraints()));
    rounds.finish()
}

/// Reads as many games as the recipe's memory holds.
fn build_graph(
    job: &OfflineJob,
    features: &DenseSet,
    split: ValidationSplit,
    quiescence: bool,
) -> Result<PreferenceGraph> {
    let OfflineJob { recipe, dataset, monitor, .. } = *job;
    let mut builder = GraphBuilder::default();
    let mut skips = dataset.skip_counter();
    let mut games = 0;
    let constraints = |searcher: &mut Option<Searcher>, record: Record| {
        let games = if split.holds_out(&record) { Vec::new() } else { record.into_games() };
        Ok(games
            .iter()
            .filter_map(|game| GameConstraints::of(game, features, searcher.as_mut()))
            .collect::<Vec<_>>())
    };
    monitor.begin("comparing moves", "bytes", 0, dataset.bytes());
    let workers = parallel::workers(u64::MAX, || {
        quiescence.then(|| Searcher::for_quiescence(&Material::default())).transpose()
    })?;
    parallel::in_order(workers, dataset.records(&mut skips, monitor), constraints, |batch| {
        games += batch.len() as u64;
        for constraints in batch {
            builder.add(constraints);
        }
        if builder.bytes(features.inputs) < recipe.data.memory_mb << 20 {
            return Ok(ControlFlow::Continue(()));
        }
        info!("only the first {} games fit in data.memory_mb", HumanCount(games));
        Ok(ControlFlow::Break(()))
    })?;
    let graph = builder.finish();
    if graph.constraints() == 0 {
        let problem =
            "has no finished games whose moves these features tell apart; give game records";
        return Err(Error::file(&dataset.sources[0].path, problem));
    }
    Ok(graph)
}

/// The model's value for each node, on the scale from -1 to 1.
fn values(graph: &PreferenceGraph, model: &Checkpoint) -> Vec<f64> {
    let weights = model.layer("output").weight;
    let value = |vector: &Vec<f32>| {
        let terms = vector
            .iter()
            .zip(weights)
            .map(|(&input, &weight)| f64::from(input) * f64::from(weight));
        terms.sum::<f64>() / f64::from(LOG_ODDS_PER_VALUE)
    };
    graph.vectors.iter().map(value).collect()
}

/// Adds to the model the least-squares fit of `changes`. What they leave open
/// stays as it is. There is no constant term, since the start is worth 0.
fn regress(graph: &PreferenceGraph, changes: &[Change], model: &mut Checkpoint) {
    let weights = &mut model.arrays.get_mut("output.weight").expect("the model is linear").values;
    let mut products = DMatrix::zeros(weights.len(), weights.len());
    let mut moments = DVector::zeros(weights.len());
    for &Change { node, by, weight } in changes {
        let vector = DVector::from_iterator(
            weights.len(),
            graph.vectors[node].iter().map(|&input| f64::from(input)),
        );
        products.ger(weight, &vector, &vector, 1.0);
        moments.axpy(weight * by, &vector, 1.0);
    }
    let negligible = 1e-9 * products.trace();
    let solution =
        products.svd(true, true).solve(&moments, negligible).expect("both factors were asked for");
    for (weight, &change) in weights.iter_mut().zip(&solution) {
        *weight += LOG_ODDS_PER_VALUE * change as f32;
    }
}

#[cfg(test)]
mod tests;
