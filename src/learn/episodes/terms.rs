//! The terms of the sum, as Burn operations on a model's outputs. They know nothing of shogi.

use burn::tensor::Tensor;
use burn::tensor::activation::sigmoid;

use crate::nn::{Boltzmann, Cell, Forest, Grid, upload};
use crate::recipe::Goal;
use crate::search::Branch;

/// A stale move counts at most this many times, which bounds the variance of the correction.
const MOST_IMPORTANCE: f32 = 4.0;

/// A move that the policy drew.
#[derive(Clone, Copy, Debug)]
pub struct Decision {
    pub game: usize,
    pub choice: usize,
    /// The return that followed, less a baseline.
    pub advantage: f32,
    /// How likely the move was under the weights that drew it.
    pub chance: f32,
}

/// Predictions along games, for one side throughout, and that side's results.
#[derive(Default)]
struct Sequences {
    predictions: Grid,
    /// `None` where the game went on after the last prediction.
    results: Vec<Option<f32>>,
}

pub struct Terms {
    goal: Goal,
    policy: Boltzmann,
    score_scale: f32,
    games: usize,
    /// At the positions, and at their leaves.
    sequences: [Sequences; 2],
    bounded: Grid,
    bounds: Grid<[f32; 2]>,
    lessons: Forest,
    answers: Vec<usize>,
    /// For each game, which lessons it gave.
    lessons_by_game: Grid,
    choices: Forest,
    decisions: Vec<Decision>,
}

impl Terms {
    pub fn new(goal: &Goal, temperature: f32, score_scale: f32, games: usize) -> Self {
        Self {
            goal: goal.clone(),
            policy: Boltzmann::new(temperature, score_scale),
            score_scale,
            games,
            sequences: Default::default(),
            bounded: Grid { rows: vec![Vec::new(); games] },
            bounds: Grid { rows: vec![Vec::new(); games] },
            lessons: Forest::default(),
            answers: Vec::new(),
            lessons_by_game: Grid { rows: vec![Vec::new(); games] },
            choices: Forest::default(),
            decisions: Vec::new(),
        }
    }

    /// Takes the games in order. `predictions` are log-odds, and `result` is 0 to 1.
    pub fn add_game(&mut self, at_leaves: bool, predictions: Vec<Cell>, result: Option<f32>) {
        self.sequences[usize::from(at_leaves)].predictions.rows.push(predictions);
        self.sequences[usize::from(at_leaves)].results.push(result);
    }

    /// A chance of winning that should lie within `range`.
    pub fn add_bounds(&mut self, game: usize, log_odds: Cell, range: [f32; 2]) {
        self.bounded.rows[game].push(log_odds);
        self.bounds.rows[game].push(range);
    }

    pub fn add_lesson<Leaf>(
        &mut self,
        game: usize,
        branches: &[Branch<Leaf>],
        answer: usize,
        output: &mut impl FnMut(&Leaf) -> usize,
    ) {
        self.lessons_by_game.rows[game].push(Cell::of(self.lessons.len(), 1.0));
        self.lessons.push(branches, self.score_scale, output);
        self.answers.push(answer);
    }

    pub fn add_decision<Leaf>(
        &mut self,
        decision: Decision,
        branches: &[Branch<Leaf>],
        output: &mut impl FnMut(&Leaf) -> usize,
    ) {
        self.choices.push(branches, self.score_scale, output);
        self.decisions.push(decision);
    }

    /// Takes from each advantage the mean in the other games. That is independent of the move, so
    /// it lowers the variance and adds no bias.
    pub fn center_advantages(&mut self) {
        let mut sums = vec![(0.0, 0.0); self.games];
        self.decisions.iter().for_each(|decision| {
            sums[decision.game] =
                (sums[decision.game].0 + decision.advantage, sums[decision.game].1 + 1.0)
        });
        let (total, count) =
            sums.iter().fold((0.0, 0.0_f32), |all, own| (all.0 + own.0, all.1 + own.1));
        for decision in &mut self.decisions {
            decision.advantage -=
                (total - sums[decision.game].0) / (count - sums[decision.game].1).max(1.0);
        }
    }

    /// One value whose gradient is minus that of the mean of αR − βδ. `frozen` equals `log_odds`,
    /// and stands wherever no gradient is to flow: in targets, and in the weights of moves.
    pub fn loss(&self, log_odds: &Tensor<1>, frozen: &Tensor<1>) -> Tensor<1> {
        let (alpha, beta) = self.goal.alpha_and_beta();
        // This keeps every output in the graph, even in a batch that has no terms.
        let mut loss = log_odds.clone().narrow(0, 0, 1) * 0.0;
        if let Some(errors) = self.errors(log_odds, frozen) {
            loss = loss + errors.sum() * beta;
        }
        if !self.decisions.is_empty() {
            let column = |value: &dyn Fn(&Decision) -> f32| {
                upload(
                    self.decisions.iter().map(value).collect(),
                    [self.decisions.len()],
                    &log_odds.device(),
                )
            };
            let chosen = |outputs| {
                self.log_chances(
                    outputs,
                    &self.choices,
                    self.decisions.iter().map(|decision| decision.choice),
                )
            };
            let mut worth = column(&|decision| alpha * decision.advantage);
            if let Some(errors) = self.errors(frozen, frozen) {
                // The generation term: moves are also judged by the error of the games that they make.
                let others =
                    (errors.clone().sum() - errors.clone()) / (self.games - 1).max(1) as f32;
                worth = worth
                    - (errors - others).select(0, column(&|decision| decision.game as f32).int())
                        * beta;
            }
            let importance = (chosen(frozen)
                - column(&|decision| decision.chance.max(f32::MIN_POSITIVE).ln()))
            .clamp_max(MOST_IMPORTANCE.ln())
            .exp();
            loss = loss - (chosen(log_odds) * worth * importance).sum();
        }
        loss / self.games as f32
    }

    /// Each game's δ, if there is any error term.
    fn errors(&self, log_odds: &Tensor<1>, frozen: &Tensor<1>) -> Option<Tensor<1>> {
        let sequences = self.sequences.iter().filter(|sequences| !sequences.results.is_empty());
        let mut errors: Vec<Tensor<2>> =
            sequences.map(|sequences| self.temporal_errors(sequences, log_odds, frozen)).collect();
        if self.bounded.rows.iter().any(|row| !row.is_empty()) {
            let (chances, device) =
                (sigmoid(self.bounded.fill(log_odds.clone())), log_odds.device());
            let too_low =
                (self.bounds.map(0.0, &device, |range| range[0]) - chances.clone()).clamp_min(0.0);
            let too_high =
                (chances - self.bounds.map(1.0, &device, |range| range[1])).clamp_min(0.0);
            errors.push((too_low + too_high).square() / 2.0);
        }
        if !self.answers.is_empty() {
            // The divergence from a teacher that is sure of its move.
            errors.push(-self.lessons_by_game.fill(self.log_chances(
                log_odds,
                &self.lessons,
                self.answers.iter().copied(),
            )));
        }
        errors
            .into_iter()
            .map(|errors| errors.sum_dim(1).squeeze_dim(1))
            .reduce(|sum, more| sum + more)
    }

    /// ½(λ-return − prediction)² at each ply. A λ-return is its prediction plus all later temporal
    /// differences, each weighted by a power of γλ, so one product gives them all.
    fn temporal_errors(
        &self,
        Sequences { predictions, results }: &Sequences,
        log_odds: &Tensor<1>,
        frozen: &Tensor<1>,
    ) -> Tensor<2> {
        let ([games, length], device) = (predictions.shape(), log_odds.device());
        let (discount, decay) =
            (self.goal.discount as f32, (self.goal.discount * self.goal.td_lambda) as f32);
        // Centred, so that discounting favours neither side and padding is 0.
        let centred = |outputs: &Tensor<1>| sigmoid(predictions.fill(outputs.clone())) - 0.5;
        let now = centred(frozen);
        let later = Tensor::cat(vec![now.clone(), Tensor::zeros([games, 1], &device)], 1)
            .narrow(1, 1, length);
        // A value at each game's last prediction, by its result, and 0 elsewhere.
        let at_the_end = |value: fn(Option<f32>) -> f32| {
            let values = predictions.rows.iter().zip(results).flat_map(|(row, &result)| {
                (1..=length).map(move |at| if at == row.len() { value(result) } else { 0.0 })
            });
            upload(values.collect(), [games, length], &device)
        };
        let endings = at_the_end(|result| result.map_or(0.0, |result| result - 0.5));
        let has_no_successor = at_the_end(|result| f32::from(result.is_none()));
        let differences = ((later + endings) * discount - now.clone()) * (-has_no_successor + 1.0);
        let powers: Vec<f32> = (0..length as i32)
            .map(|distance| decay.powi(distance))
            .map(|power| if power < 1e-12 { 0.0 } else { power })
            .collect();
        let weights = (0..length * length).map(|at| {
            (at / length).checked_sub(at % length).map_or(0.0, |distance| powers[distance])
        });
        let returns =
            now + differences.matmul(upload(weights.collect(), [length, length], &device));
        (returns - centred(log_odds)).square() / 2.0
    }

    fn log_chances(
        &self,
        log_odds: &Tensor<1>,
        forest: &Forest,
        chosen: impl Iterator<Item = usize>,
    ) -> Tensor<1> {
        let mask = forest.one_hot(chosen).map(0.0, &log_odds.device(), |flag| flag);
        (self.policy.forward(log_odds, forest) * mask).sum_dim(1).squeeze_dim(1)
    }
}
