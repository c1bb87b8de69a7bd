//! Suzuki and Kotani's own protocol: TD(0) on game records, with a step of plain gradient descent after
//! every position. A step is too small for tensors to pay, so it is written out here.

use indicatif::HumanCount;
use tracing::info;

use super::rounds::Rounds;
use crate::data::GameRecord;
use crate::data::loader::ValidationSplit;
use crate::features::{DenseSet, Features};
use crate::model::Checkpoint;
use crate::nn::{self, TensorLayout};
use crate::pipeline::offline::OfflineJob;
use crate::pipeline::start::open_matching;
use crate::shogi::{Color, Outcome};
use crate::support::statistics::sigmoid;
use crate::support::{Error, Result};
use crate::train::metrics::RoundMetrics;
use crate::train::{Hook, TrainSummary};

/// Trains a three-layer network on the job's games, in their order. Each pass is a round.
pub fn train(job: &OfflineJob, hooks: &mut dyn Hook) -> Result<TrainSummary> {
    let OfflineJob { recipe, monitor, .. } = *job;
    let Features::Dense(features) = recipe.model.features else {
        unreachable!("the recipe is checked")
    };
    let score_scale = job.score_scale()?;
    let mut rounds = Rounds::open(job, hooks)?;
    let (split, validation) = rounds.hold_out(score_scale)?;
    let games = read_games(job, features, split)?;
    let positions = games.iter().map(|game| game.inputs.len() / features.inputs).sum::<usize>();

    let mut model =
        Checkpoint { score_scale, recipe: recipe.to_toml(), ..Checkpoint::zeros(&recipe.model) };
    let commit = |rounds: &mut Rounds, model: &Checkpoint| {
        model.check().map_err(|problem| {
            Error::Failed(format!("{problem}, or start anew with a lower optimizer.learning_rate"))
        })?;
        rounds.arrays = model.arrays.clone();
        rounds.commit(model, validation.measure_checkpoint(model, &rounds.progress)?, true)
    };
    if rounds.arrays.is_empty() {
        let layout = TensorLayout::new(&recipe.model, false.into(), job.device);
        model.arrays = match &recipe.training.init {
            Some(path) => nn::weights_from(&layout, open_matching(path, recipe)?, score_scale)
                .expect("its architecture is the recipe's"),
            None => nn::initial_weights(&layout, recipe.training.seed),
        };
        commit(&mut rounds, &model)?;
    } else {
        model.arrays = rounds.arrays.clone();
        model.check().map_err(|_| rounds.dir.mismatch())?;
    }

    let passes = recipe.training.steps.unwrap_or(recipe.training.epochs.ceil() as u64);
    let mut network = Network::of(&model);
    monitor.begin("training", "passes", rounds.progress.done, passes);
    while rounds.begin(passes)? {
        for game in &games {
            network.learn(game, recipe.optimizer.learning_rate as f32);
        }
        network.write_to(&mut model);
        rounds.end(positions as u64, RoundMetrics::default())?;
        commit(&mut rounds, &model)?;
        monitor.advance(1);
    }
    rounds.finish()
}

/// A game as the network sees it.
struct Episode {
    /// The inputs of one position after another.
    inputs: Vec<f32>,
    /// Black's points.
    result: f32,
}

impl Episode {
    fn of(game: &GameRecord, features: &DenseSet) -> Self {
        let inputs = game.states().flat_map(|(state, _)| (features.values)(&state)).collect();
        Self { inputs, result: Outcome::of(game.ending.winner, Color::BLACK).points() }
    }
}

/// Reads as many finished games as the recipe's memory holds.
fn read_games(
    job: &OfflineJob,
    features: &DenseSet,
    split: ValidationSplit,
) -> Result<Vec<Episode>> {
    let OfflineJob { recipe, dataset, monitor, .. } = *job;
    let mut games = Vec::new();
    let mut bytes = 0;
    let mut skips = dataset.skip_counter();
    monitor.begin("reading", "bytes", 0, dataset.bytes());
    for record in dataset.records(&mut skips, monitor) {
        let record = record?;
        let records = if split.holds_out(&record) { Vec::new() } else { record.into_games() };
        for game in
            records.iter().filter(|game| game.is_whole()).map(|game| Episode::of(game, features))
        {
            bytes += size_of_val(&game.inputs[..]) as u64;
            games.push(game);
        }
        if bytes >= recipe.data.memory_mb << 20 {
            info!("only the first {} games fit in data.memory_mb", HumanCount(games.len() as u64));
            break;
        }
    }
    if games.is_empty() {
        return Err(Error::file(
            &dataset.sources[0].path,
            "has no whole, finished games; give game records",
        ));
    }
    Ok(games)
}

/// The three-layer network, whose output is the probability that Black wins.
struct Network {
    /// By input, then by unit, so that the loops over units can be vectorised.
    hidden_weights: Vec<f32>,
    hidden_biases: Vec<f32>,
    output_weights: Vec<f32>,
    output_bias: f32,
}

fn transposed(matrix: &[f32], rows: usize) -> Vec<f32> {
    let columns = matrix.len() / rows;
    (0..matrix.len()).map(|at| matrix[at % rows * columns + at / rows]).collect()
}

fn add_multiple(sums: &mut [f32], factor: f32, values: &[f32]) {
    for (sum, value) in sums.iter_mut().zip(values) {
        *sum += factor * value;
    }
}

impl Network {
    fn of(model: &Checkpoint) -> Self {
        let [hidden, output] = ["dense.0", "output"].map(|name| model.layer(name));
        Self {
            hidden_weights: transposed(hidden.weight, hidden.bias.len()),
            hidden_biases: hidden.bias.into(),
            output_weights: output.weight.into(),
            output_bias: output.bias[0],
        }
    }

    fn write_to(&self, model: &mut Checkpoint) {
        let weights = transposed(&self.hidden_weights, self.inputs());
        model.set_layer("dense.0", weights, self.hidden_biases.clone());
        model.set_layer("output", self.output_weights.clone(), vec![self.output_bias]);
    }

    fn inputs(&self) -> usize {
        self.hidden_weights.len() / self.hidden_biases.len()
    }

    /// The prediction for `inputs`. It leaves the hidden values in `units`.
    fn predict(&self, inputs: &[f32], units: &mut [f32]) -> f32 {
        units.copy_from_slice(&self.hidden_biases);
        for (&input, weights) in inputs.iter().zip(self.hidden_weights.chunks(units.len())) {
            add_multiple(units, input, weights);
        }
        let mut sum = self.output_bias;
        for (unit, weight) in units.iter_mut().zip(&self.output_weights) {
            *unit = sigmoid(*unit);
            sum += *unit * weight;
        }
        sigmoid(sum)
    }

    /// Moves each prediction of `game` toward the next one, and the last toward the result.
    fn learn(&mut self, game: &Episode, rate: f32) {
        let mut units = vec![0.0; self.hidden_biases.len()];
        let mut positions = game.inputs.chunks(self.inputs()).peekable();
        while let Some(inputs) = positions.next() {
            let target =
                positions.peek().map_or(game.result, |next| self.predict(next, &mut units));
            let prediction = self.predict(inputs, &mut units);
            let step = rate * (target - prediction) * prediction * (1.0 - prediction);
            self.output_bias += step;
            // Each unit's value gives way to the step for its own sum.
            for (unit, weight) in units.iter_mut().zip(&mut self.output_weights) {
                let own_step = step * *weight * *unit * (1.0 - *unit);
                *weight += step * *unit;
                *unit = own_step;
            }
            add_multiple(&mut self.hidden_biases, 1.0, &units);
            for (&input, weights) in inputs.iter().zip(self.hidden_weights.chunks_mut(units.len()))
            {
                add_multiple(weights, input, &units);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eval::FloatEvaluator;
    use crate::features::DenseValues;
    use crate::model::testing::{architecture, random_checkpoint};

    #[test]
    fn a_step_follows_the_gradient_of_the_engines_own_network() {
        const RATE: f32 = 0.8;
        const EPSILON: f32 = 0.01;
        let before = random_checkpoint(&architecture("v1", "kind = 'sigmoid', hidden = 3"));
        let inputs: DenseValues = (0..13).map(|at| (at as f32 - 5.0) / 8.0).collect();
        let predict = |model: &Checkpoint| sigmoid(FloatEvaluator::new(model).output(&inputs));
        let mut network = Network::of(&before);
        network.learn(&Episode { inputs: inputs.to_vec(), result: 1.0 }, RATE);
        let mut after = before.clone();
        network.write_to(&mut after);

        for (name, array) in &before.arrays {
            for (at, weight) in array.values.iter().enumerate() {
                let [up, down] = [EPSILON, -EPSILON].map(|change| {
                    let mut moved = before.clone();
                    moved.arrays.get_mut(name).unwrap().values[at] += change;
                    predict(&moved)
                });
                let expected = RATE * (1.0 - predict(&before)) * (up - down) / (2.0 * EPSILON);
                let step = after.arrays[name].values[at] - weight;
                assert!((step - expected).abs() < 1e-5, "{name} {at}: {step} {expected}");
            }
        }
    }
}
