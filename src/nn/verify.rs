//! Compares each kernel on a device with plain Burn operations on the CPU: values and gradients.

use std::sync::Arc;

use burn::module::Param;
use burn::tensor::activation::sigmoid;
use burn::tensor::{self, Int, Tensor, TensorData};
use enumset::EnumSet;
use rand::RngExt;
use serde::Serialize;

use super::batch::SparseGradient;
use super::kernels::{
    self, Dense, IndexLists, InputActivation, LANES, Precision, Region, Selector, Selectors,
    StackRuns, Update, WinRateError,
};
use super::parameters::copy_of;
use super::{
    Boltzmann, Device, FeatureBatchBuilder, FeatureTransformer, MoveTrees, TensorLayout, download,
    stock, upload,
};
use crate::data::sample;
use crate::features::{Factorization, HALFKA, HALFKP, KA2, KP, KingBucketSet, SparseFeatures};
use crate::model::Architecture;
use crate::model::rounding::Rounding;
use crate::search::Branch;
use crate::support::Result;
use crate::support::random::{self, Random};

/// Float sums in another order differ by far less, and a lost term by far more.
const TOLERANCE: f32 = 2e-4;

/// Half precision has about three digits.
const HALF_TOLERANCE: f32 = 3e-3;

const UPDATE: Update = Update {
    beta1: 0.9,
    beta2: 0.99,
    step_size: 0.1,
    adaptivity: 1.0,
    epsilon: 0.01,
    retained: 0.98,
    limit: 0.8,
    limited_rows: 600,
    rest_limit: 1.2,
    limited_columns: 12,
    slow_fraction: 0.3,
    slow_rows: 100,
};

/// A feature transformer on king buckets, and a batch for it.
#[derive(Clone, Copy)]
struct TableCase {
    set: &'static KingBucketSet,
    width: usize,
    positions: usize,
    factorization: Factorization,
    rounds: bool,
    precision: Precision,
}

impl TableCase {
    fn all() -> [(&'static str, Self); 4] {
        let plain = Self {
            set: &HALFKP,
            width: 16,
            positions: 777,
            factorization: Factorization::None,
            rounds: false,
            precision: Precision::Full,
        };
        let factorization = Factorization::Chosen(EnumSet::all());
        [
            ("HalfKP", plain),
            (
                "HalfKA, factorised, rounded",
                Self { set: &HALFKA, width: 32, factorization, rounds: true, ..plain },
            ),
            (
                "one bucket, 10,000 positions",
                Self { set: &KA2, width: 96, positions: 10_000, factorization, ..plain },
            ),
            (
                "half precision",
                Self { set: &KP, width: 128, factorization, precision: Precision::Half, ..plain },
            ),
        ]
    }
}

/// The result of comparing one kernel with its plain twin.
#[derive(Clone, Debug, Serialize)]
pub struct Check {
    pub name: String,
    pub precision: Precision,
    /// The largest difference, relative to the largest value.
    pub error: f32,
    pub passed: bool,
}

/// Where an operation runs, and whether it is the kernel or its twin.
struct Runner {
    device: tensor::Device,
    is_kernel: bool,
    random: Random,
}

impl Runner {
    /// Random values, which are the same for a kernel and for its twin.
    fn tensor<const D: usize>(&mut self, shape: [usize; D]) -> Tensor<D> {
        let values = (0..shape.iter().product())
            .map(|_: usize| self.random.random_range(-0.5..1.5))
            .collect();
        upload(values, shape, &self.device)
    }

    fn leaf<const D: usize>(&mut self, shape: [usize; D]) -> Tensor<D> {
        Tensor::from_inner(self.tensor(shape)).require_grad()
    }

    /// The output, then the gradient of a random mix of it for each leaf.
    fn differentiate<const D: usize, const L: usize>(
        &mut self,
        output: Tensor<D>,
        leaves: &[Tensor<L>],
    ) -> Vec<Tensor<1>> {
        let gradients =
            (output.clone() * Tensor::from_inner(self.tensor(output.dims()))).backward();
        let for_leaves =
            leaves.iter().map(|leaf| flat(leaf.grad(&gradients).expect("the leaf is used")));
        [flat(output.inner())].into_iter().chain(for_leaves).collect()
    }

    /// The rows of `tensor` that `lists` touch.
    fn touched(&self, tensor: Tensor<2>, lists: &IndexLists) -> Tensor<2> {
        let rows: Vec<i32> = lists.touched.iter().map(|&row| row as i32).collect();
        tensor.select(
            0,
            Tensor::<1, Int>::from_data(TensorData::new(rows, [lists.touched.len()]), &self.device),
        )
    }

    /// Skewed lists in which rows repeat, and row 3 is always active.
    fn lists(
        &mut self,
        count: usize,
        lengths: std::ops::Range<usize>,
        height: usize,
    ) -> Arc<IndexLists> {
        let mut rows = Vec::new();
        let mut offsets = vec![0];
        for _ in 0..count {
            rows.push(3);
            let length = self.random.random_range(lengths.clone());
            rows.extend(
                (1..length).map(|_| (self.random.random::<f32>().powi(4) * height as f32) as u32),
            );
            offsets.push(rows.len() as u32);
        }
        Arc::new(IndexLists::new(rows, offsets, 2, height))
    }

    fn sum_rows(
        &mut self,
        count: usize,
        lengths: std::ops::Range<usize>,
        [height, width]: [usize; 2],
    ) -> Vec<Tensor<1>> {
        let lists = self.lists(count, lengths, height);
        let weights = self.leaf([height, width]);
        let sum_rows = if self.is_kernel { kernels::sum_rows } else { stock::sum_rows };
        let sums = sum_rows(weights.clone(), &lists);
        let mut results = self.differentiate(sums, &[weights]);
        if !self.is_kernel {
            results[1] = flat(self.touched(results[1].clone().reshape([height, width]), &lists));
        }
        results
    }

    fn dense(
        &mut self,
        activation: InputActivation,
        [rows, inputs, outputs]: [usize; 3],
    ) -> Vec<Tensor<1>> {
        let raw = if activation == InputActivation::Pairwise { 2 * inputs } else { inputs };
        let leaves = [self.leaf([rows, raw]), self.leaf([inputs + LANES, outputs])];
        let layer = Dense {
            bias_input: f32::from(activation != InputActivation::Screlu),
            ..Dense::after(activation)
        };
        let dense = if self.is_kernel { kernels::dense } else { stock::dense };
        let output = dense(leaves[0].clone(), leaves[1].clone(), layer, None);
        self.differentiate(output, &leaves)
    }

    /// Positions of which most are in one stack, a few in others, and none in some.
    fn stacks(&mut self, positions: usize) -> Arc<StackRuns> {
        let stack = |_| (self.random.random::<f32>().powi(16) * 20.0) as u32 * 2;
        Arc::new(StackRuns::new(&(0..positions).map(stack).collect::<Vec<_>>(), 40))
    }

    fn stacked_dense(&mut self, positions: usize, levels: f32) -> Vec<Tensor<1>> {
        const INPUTS: usize = 32;
        let stacks = self.stacks(positions);
        // Products of these are exact, so that both sides round them alike.
        let inputs = (self.tensor([stacks.positions.len(), 2 * INPUTS]) * 16.0).round() / 16.0;
        let inputs = Tensor::from_inner(inputs * 0.5 + 1.0 / 64.0).require_grad();
        let leaves = [inputs, self.leaf([stacks.used() * (INPUTS + LANES), 16])];
        let layer = Dense { levels, ..Dense::after(InputActivation::Pairwise) };
        let dense = if self.is_kernel { kernels::dense } else { stock::dense };
        let output = dense(leaves[0].clone(), leaves[1].clone(), layer, Some(&stacks));
        self.differentiate(output, &leaves)
    }

    fn square_and_clip(&mut self) -> Vec<Tensor<1>> {
        let sums = self.leaf([333, 8]);
        let activate =
            if self.is_kernel { kernels::square_and_clip } else { stock::square_and_clip };
        self.differentiate(activate(sums.clone() * 2.0 - 1.0, 7), &[sums])
    }

    fn unsort(&mut self) -> Vec<Tensor<1>> {
        let stacks = self.stacks(777);
        let values = self.leaf([stacks.positions.len(), 8]);
        let unsort = if self.is_kernel { kernels::unsort } else { stock::unsort };
        self.differentiate(unsort(values.clone(), 5, &stacks), &[values])
    }

    fn output_and_loss(
        &mut self,
        activation: InputActivation,
        is_selective: bool,
    ) -> Vec<Tensor<1>> {
        const ROWS: usize = 333;
        const INPUTS: usize = 48;
        let mut selectors = Selectors::with_capacity(ROWS);
        for row in (0..ROWS).map(|row| row * usize::from(is_selective)) {
            selectors.push(Selector { output: [0, 1, 7, 2, 0][row % 5], is_negated: row % 3 == 1 });
        }
        let raw = if activation == InputActivation::Pairwise { 2 * INPUTS } else { INPUTS };
        let weights = Tensor::from_inner(self.tensor([INPUTS + LANES, 8]) * 0.1).require_grad();
        let leaves = [self.leaf([ROWS, raw]), weights];
        let totals = Tensor::from_inner(self.tensor([ROWS]));
        let targets = Tensor::from_inner(self.tensor([ROWS]));
        let output = if self.is_kernel { kernels::output } else { stock::output };
        let add_squared_error =
            if self.is_kernel { kernels::add_squared_error } else { stock::add_squared_error };
        let [inputs, weights] = leaves.clone();
        let outputs = output(inputs, weights, Dense::after(activation), &Arc::new(selectors));
        let loss = add_squared_error(totals, outputs.squeeze_dim(1), targets, 0.7);
        self.differentiate(loss, &leaves)
    }

    /// A pass and a step of a feature transformer on pieces. Its twin takes lists of features, whose
    /// kernels have their own checks.
    fn table(&mut self, case: TableCase) -> Vec<Tensor<1>> {
        let TableCase { set, width, positions, factorization, rounds, precision } = case;
        let architecture = Architecture::nnue(set, width, &[]).expect("the cases are valid");
        let layout = TensorLayout::new(&architecture, factorization, &Device::cpu(None));
        let samples = sample::positions(positions.min(3000));
        let mut builder = FeatureBatchBuilder::new(layout.inputs, 1.0, positions);
        for sample in samples.iter().cycle().take(positions) {
            builder.push(&sample.state, self.random.random());
        }
        let mut batch = builder.finish();
        batch.rounding = rounds.then_some(1);
        batch.precision = precision;
        let batch = if self.is_kernel { batch } else { batch.with_lists() };

        let shape = [layout.inputs.transformer_rows(), width];
        // Sums of these are exact, and none lies halfway between two of the engine's integers.
        let weights = (self.tensor(shape) * 8.0).round() / 1024.0;
        let [first, second] = [self.tensor(shape), self.tensor(shape).abs()];
        let weight = Param::from_tensor(Tensor::from_inner(weights));
        let layer = FeatureTransformer { weight, spec: layout.inputs, rows: layout.table_rows };
        let sums = layer.forward(&batch);
        let mix = (self.tensor(sums.dims()) - 0.5) / (positions as f32).sqrt();
        let gradients = (sums.clone() * Tensor::from_inner(mix)).backward();
        let gradient = layer.weight.val().grad(&gradients).expect("the table is used");
        let state = [copy_of(layer.weight.val().inner()), first, second];
        let update = Update { limited_rows: set.count() + 1, slow_rows: set.count(), ..UPDATE };
        let update = Update { limited_columns: usize::MAX, ..update };
        let state = match batch.sparse_gradient(layer.weight.id).expect("the layer has noted it") {
            SparseGradient::Rows(lists) => kernels::adamw(state, gradient, Some(&lists), update),
            SparseGradient::Accumulators(pass) => {
                let peak = upload(vec![0.1], [1], &self.device);
                kernels::table_step(state, peak, gradient, &pass, update).0
            }
        };
        [sums.inner()].into_iter().chain(state).map(flat).collect()
    }

    fn win_rate_error(&mut self, exponent: f32) -> Vec<Tensor<1>> {
        const ROWS: usize = 333;
        let loss = WinRateError { slope: 3.1, offset: 0.8, exponent, weight: 0.7 };
        let outputs = self.leaf([ROWS]);
        let totals = Tensor::from_inner(self.tensor([ROWS]));
        let targets = Tensor::from_inner(self.tensor([ROWS]));
        let add_error =
            if self.is_kernel { kernels::add_win_rate_error } else { stock::add_win_rate_error };
        self.differentiate(add_error(totals, outputs.clone(), targets, loss), &[outputs])
    }

    fn round(&mut self) -> Vec<Tensor<1>> {
        let weights = self.leaf([700, 64]);
        let round = if self.is_kernel { kernels::round } else { stock::round };
        let region = Region { rows: 96, period: 100, first_column: 3, end_column: 62 };
        let rounded = round(weights.clone(), Rounding { scale: 16.0, max: 20.0 }, region);
        self.differentiate(rounded, &[weights])
    }

    fn lookahead(&mut self) -> Vec<Tensor<1>> {
        let lookahead = if self.is_kernel { kernels::lookahead } else { stock::lookahead };
        lookahead([self.tensor([700, 64]), self.tensor([700, 64])], 0.3).map(flat).into()
    }

    /// The operations of Burn's own that TD(λ) takes its returns with.
    fn td_returns(&mut self) -> Vec<Tensor<1>> {
        const GAMES: usize = 8;
        const PLIES: usize = 150;
        let log_odds = self.leaf([GAMES, PLIES]);
        let now = sigmoid(log_odds.clone());
        let padded = Tensor::cat(vec![now.clone(), Tensor::zeros([GAMES, 1], &now.device())], 1);
        let differences = padded.narrow(1, 1, PLIES) - now;
        let returns = differences.matmul(Tensor::from_inner(self.tensor([PLIES, PLIES])));
        self.differentiate(returns.square().sum_dim(1), &[log_odds])
    }

    /// The Boltzmann policy, which is made of Burn's own operations, over moves and their replies.
    fn policy(&mut self) -> Vec<Tensor<1>> {
        const POSITIONS: usize = 40;
        let mut trees = MoveTrees::default();
        let mut leaves = 0;
        for position in 0..POSITIONS {
            let replies = || Branch::Reply((0..5).map(|_| Branch::Leaf((), 1.0)).collect());
            let mut moves: Vec<_> = (0..3 * position).map(|_| Branch::Leaf((), -1.0)).collect();
            moves.push(replies());
            trees.push(&moves, 600.0, &mut |()| {
                leaves += 1;
                leaves - 1
            });
        }
        let log_odds = self.leaf([leaves]);
        let chosen =
            Boltzmann::new(200.0, 600.0).log_probabilities(&log_odds, &trees, 0..POSITIONS);
        self.differentiate(chosen, &[log_odds])
    }

    fn adamw(&mut self, is_sparse: bool, adaptivity: f32) -> Vec<Tensor<1>> {
        const SHAPE: [usize; 2] = [700, 16];
        let update = Update { adaptivity, ..UPDATE };
        let lists = self.lists(50, 5..6, SHAPE[0]);
        let before = [self.tensor(SHAPE), self.tensor(SHAPE), self.tensor(SHAPE).abs()];
        let gradient = self.tensor(SHAPE);
        let after = match (self.is_kernel, is_sparse) {
            (true, true) => {
                kernels::adamw(before, self.touched(gradient, &lists), Some(&lists), update)
            }
            (true, false) => kernels::adamw(before, gradient, None, update),
            (false, _) => {
                let is_updated = (0..SHAPE[0] as u32)
                    .map(|row| f32::from(!is_sparse || lists.touched.contains(&row)));
                let mask = upload(is_updated.collect(), [SHAPE[0], 1], &self.device);
                let after = stock::adamw(before.clone(), gradient, update);
                [0, 1, 2].map(|at| {
                    before[at].clone() + (after[at].clone() - before[at].clone()) * mask.clone()
                })
            }
        };
        after.map(flat).into()
    }
}

fn flat<const D: usize>(tensor: Tensor<D>) -> Tensor<1> {
    tensor.reshape([-1])
}

type Case = Box<dyn Fn(&mut Runner) -> Vec<Tensor<1>>>;

/// The cases that half precision leaves as they are.
fn common_cases() -> Vec<(String, Case)> {
    let mut cases: Vec<(String, Case)> = vec![
        (
            "sum_rows, repeated rows".into(),
            Box::new(|runner| runner.sum_rows(600, 39..40, [2000, 240])),
        ),
        ("sum_rows, uneven lists".into(), Box::new(|runner| runner.sum_rows(900, 1..5, [40, 64]))),
        (
            "sum_rows, one row active 70,000 times".into(),
            Box::new(|runner| runner.sum_rows(70_000, 2..3, [300, 16])),
        ),
        (
            "dense, 70,000 positions".into(),
            Box::new(|runner| runner.dense(InputActivation::Crelu, [70_000, 16, 8])),
        ),
        ("dense, in stacks".into(), Box::new(|runner| runner.stacked_dense(777, 0.0))),
        (
            "dense, in stacks, rounded down, 33,000 positions".into(),
            Box::new(|runner| runner.stacked_dense(33_000, 32.0)),
        ),
        ("square and clip".into(), Box::new(Runner::square_and_clip)),
        ("unsort".into(), Box::new(Runner::unsort)),
        (
            "output and squared error".into(),
            Box::new(|runner| runner.output_and_loss(InputActivation::Crelu, false)),
        ),
        (
            "output, one of several".into(),
            Box::new(|runner| runner.output_and_loss(InputActivation::Pairwise, true)),
        ),
        ("adamw, all rows".into(), Box::new(|runner| runner.adamw(false, 1.0))),
        ("adamw, touched rows".into(), Box::new(|runner| runner.adamw(true, 1.0))),
        ("adamw, momentum alone".into(), Box::new(|runner| runner.adamw(false, 0.0))),
        ("lookahead".into(), Box::new(Runner::lookahead)),
        ("TD returns".into(), Box::new(Runner::td_returns)),
        ("policy gradient".into(), Box::new(Runner::policy)),
        ("round".into(), Box::new(Runner::round)),
        ("win-rate error, exponent 1.5".into(), Box::new(|runner| runner.win_rate_error(1.5))),
        ("win-rate error, exponent 2.5".into(), Box::new(|runner| runner.win_rate_error(2.5))),
    ];
    for activation in [
        InputActivation::None,
        InputActivation::Crelu,
        InputActivation::Screlu,
        InputActivation::Pairwise,
        InputActivation::Sigmoid,
    ] {
        cases.push((
            format!("dense, {activation:?}").to_lowercase(),
            Box::new(move |runner| runner.dense(activation, [777, 48, 12])),
        ));
    }
    cases
}

/// Runs every kernel that `device` can, and compares it with its plain twin on the CPU.
pub fn check_kernels(device: &Device) -> Result<Vec<Check>> {
    let mut checks = check_kernels_in(Precision::Full, device)?;
    if device.has_half_precision() {
        checks.extend(check_kernels_in(Precision::Half, device)?);
    }
    Ok(checks)
}

/// Like [`check_kernels`], for the kernels of one `precision`.
pub fn check_kernels_in(precision: Precision, device: &Device) -> Result<Vec<Check>> {
    let (mut cases, tolerance) = match precision {
        Precision::Full => (common_cases(), TOLERANCE),
        Precision::Half => (Vec::new(), HALF_TOLERANCE),
    };
    for (name, case) in TableCase::all() {
        if case.precision == precision {
            let run = move |runner: &mut Runner| runner.table(case);
            cases.push((format!("feature transformer, {name}"), Box::new(run)));
        }
    }
    let check = |(name, case): (String, Case)| {
        let run = |device: &tensor::Device, is_kernel| {
            case(&mut Runner {
                device: device.clone(),
                is_kernel,
                random: random::stream(0, &name, 0),
            })
        };
        let of_kernel = run(&device.inner, true);
        let of_twin = run(&tensor::Device::flex(), false);
        let mut error = 0.0_f32;
        for (found, expected) in of_kernel.into_iter().zip(of_twin) {
            error = error.max(relative_error(&download(found)?, &download(expected)?));
        }
        Ok(Check { name, precision, error, passed: error < tolerance })
    };
    device.guard(|| cases.into_iter().map(check).collect())
}

/// The largest difference, relative to the largest expected value. It is infinite if the lengths
/// differ or a value is not finite.
pub fn relative_error(found: &[f32], expected: &[f32]) -> f32 {
    if found.len() != expected.len() || !found.iter().chain(expected).all(|value| value.is_finite())
    {
        return f32::INFINITY;
    }
    let largest = expected.iter().fold(f32::MIN_POSITIVE, |max, value| max.max(value.abs()));
    let differences = found.iter().zip(expected).map(|(found, expected)| (found - expected).abs());
    differences.fold(0.0, f32::max) / largest
}
