//! Hondoh and Kotani's iterated regression: values are nudged toward the order that game records
//! give them, and a linear model is fitted to the nudged ones, again and again.

mod nudge;
mod order;

use std::ops::ControlFlow;

use nalgebra::{DMatrix, DVector};
use nudge::{Change, changes};
use order::{Account, Ledger, Order};
use serde_json::json;

use super::rounds::Rounds;
use super::train::Trained;
use super::validation::{Validation, survey};
use super::value::Value;
use crate::data::Record;
use crate::data::loader::Split;
use crate::features::{DenseSet, Features};
use crate::model::Checkpoint;
use crate::recipe::Nudging;
use crate::support::text::grouped;
use crate::support::{Error, Result, parallel};

/// Near 0 a value, which runs from -1 to 1, is half the log-odds.
const LOG_ODDS_PER_VALUE: f32 = 2.0;
/// Nudges this small change nothing any more.
const SPENT_NUDGE: f64 = 1e-4;

pub fn fit(mut rounds: Rounds, score_scale: f32) -> Result<Trained> {
    let (recipe, monitor) = (rounds.recipe, rounds.monitor);
    let Features::Dense(features) = recipe.model.features else {
        unreachable!("the recipe is checked")
    };
    let (settings, value) =
        (recipe.regression.clone().unwrap_or_default(), Value::new(recipe, score_scale));
    // The filter is for validation alone, and must not make the data look empty.
    let mut unfiltered = recipe.clone();
    unfiltered.data.filter = Default::default();
    let (split, survey) =
        survey(recipe, &Value::new(&unfiltered, score_scale), rounds.dataset, monitor)?;
    recipe.warn_about_data(&survey.contents, monitor);
    let (validation, order) =
        (Validation::new(&value, survey.held_out), read(&rounds, features, split)?);
    let mut model =
        Checkpoint { score_scale, recipe: recipe.to_toml(), ..Checkpoint::zeros(&recipe.model) };
    let commit = |rounds: &mut Rounds, model: &Checkpoint| {
        let mut fields = json!({"step": rounds.progress.done});
        fields["satisfied"] = order.satisfied(&values(&order, model)).into();
        rounds.folder.log("order", fields)?;
        rounds.arrays = model.arrays.clone();
        rounds.commit(model, &validation.assess_model(model)?, true)
    };
    if rounds.arrays.is_empty() {
        let known = order.nodes.iter().enumerate().filter_map(|(at, node)| {
            Some(Change { node: at, by: node.fixed()?, weight: node.times_fixed() })
        });
        regress(&order, &known.collect::<Vec<_>>(), &mut model);
        commit(&mut rounds, &model)?;
    } else {
        model.arrays = rounds.arrays.clone();
        model.check().map_err(|_| rounds.damaged_state())?;
    }
    let iterations = recipe.training.steps.unwrap_or(settings.iterations);
    monitor.begin("regression", "iterations", rounds.progress.done, iterations);
    while rounds.begin(iterations)? {
        let nudge = settings.nudge * settings.decay.powf(rounds.progress.done as f64);
        if nudge < SPENT_NUDGE {
            break;
        }
        let changes = changes(&order, &values(&order, &model), &Nudging { nudge, ..settings });
        regress(&order, &changes, &mut model);
        rounds.end(order.nodes.len() as u64, json!({"nudged": changes.len()}))?;
        commit(&mut rounds, &model)?;
        monitor.advance(1);
    }
    let satisfied = 100.0 * order.satisfied(&values(&order, &model));
    monitor.note(&format!(
        "{satisfied:.1}% of {} constraints are satisfied",
        grouped(order.constraints())
    ));
    Ok(rounds.finish())
}

/// Reads as many games as the recipe's memory holds.
fn read(rounds: &Rounds, features: &DenseSet, split: Split) -> Result<Order> {
    let (dataset, monitor) = (rounds.dataset, rounds.monitor);
    let (mut ledger, mut tally, mut games) = (Ledger::default(), dataset.tally(), 0);
    let account = |(): &mut (), record: Record| {
        let games = if split.holds_out(&record) { Vec::new() } else { record.into_games() };
        Ok(games.iter().filter_map(|game| Account::of(game, features)).collect::<Vec<_>>())
    };
    monitor.begin("comparing moves", "bytes", 0, dataset.bytes());
    let workers = parallel::workers(u64::MAX, || Ok(()))?;
    parallel::in_order(workers, dataset.records(&mut tally, monitor), account, |accounts| {
        games += accounts.len() as u64;
        accounts.into_iter().for_each(|account| ledger.add(account));
        if ledger.bytes(features.inputs) < rounds.recipe.data.memory_mb << 20 {
            return Ok(ControlFlow::Continue(()));
        }
        monitor.note(&format!("only the first {} games fit in data.memory_mb", grouped(games)));
        Ok(ControlFlow::Break(()))
    })?;
    let order = ledger.finish();
    if order.constraints() == 0 {
        let problem =
            "has no finished games whose moves these features tell apart; give game records";
        return Err(Error::file(&dataset.sources[0].path, problem));
    }
    Ok(order)
}

fn values(order: &Order, model: &Checkpoint) -> Vec<f64> {
    let weights = model.layer("output").weight;
    let value = |vector: &Vec<f32>| {
        vector
            .iter()
            .zip(weights)
            .map(|(&input, &weight)| f64::from(input) * f64::from(weight))
            .sum::<f64>()
            / f64::from(LOG_ODDS_PER_VALUE)
    };
    order.vectors.iter().map(value).collect()
}

/// Adds to the model the least-squares fit of `changes`. What they leave open
/// stays as it is. There is no constant term, since the start is worth 0.
fn regress(order: &Order, changes: &[Change], model: &mut Checkpoint) {
    let weights = &mut model.arrays.get_mut("output.weight").expect("the model is linear").values;
    let (mut products, mut moments) =
        (DMatrix::zeros(weights.len(), weights.len()), DVector::zeros(weights.len()));
    for &Change { node, by, weight } in changes {
        let vector = DVector::from_iterator(
            weights.len(),
            order.vectors[node].iter().map(|&input| f64::from(input)),
        );
        products.ger(weight, &vector, &vector, 1.0);
        moments.axpy(weight * by, &vector, 1.0);
    }
    let negligible = 1e-9 * products.trace();
    let solution =
        products.svd(true, true).solve(&moments, negligible).expect("both factors were asked for");
    weights
        .iter_mut()
        .zip(&solution)
        .for_each(|(weight, &change)| *weight += LOG_ODDS_PER_VALUE * change as f32);
}

#[cfg(test)]
mod tests;
