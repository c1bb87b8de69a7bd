//! Fits a [`MovePolicy`] to the quiet moves of games: the cross-entropy of a softmax over each position's
//! quiet moves, by AdaGrad.

use arrayvec::ArrayVec;
use rand::seq::SliceRandom;
use serde::Serialize;

use super::{Dataset, Record};
use crate::search::policy::features::{FEATURES, GROUPS, KINDS, Surroundings, kind_of};
use crate::search::{MovePolicy, softmax};
use crate::shogi::generation::quiet_moves;
use crate::shogi::{Move, Move32, Position, PositionState, Score, setup};
use crate::support::{Error, Hint, ProgressMonitor, Result, Silent, random};

/// A linear model gains next to nothing from more.
const MAX_POSITIONS: usize = 8_000_000;
const MIN_POSITIONS: usize = 1000;
/// One run of positions in this many is held out. A run is long, so that few games are split.
const HELD_OUT_EVERY: usize = 20;
const RUN: usize = 500;
const EPOCHS: usize = 2;
const RATE: f32 = 0.1;
/// What each weight's sum of squared gradients starts at. It holds back the rare features.
const FIRST_SQUARES: f32 = 1.0;
/// Once a game is decided, many moves are as good as the one that was played.
const MAX_SCORE: i32 = 4000;

struct Example {
    state: PositionState,
    last_move: Move32,
    played: Move,
}

/// A fitted policy, and how well it does on positions that it has not seen.
#[derive(Serialize)]
pub struct PolicyFit {
    #[serde(skip)]
    pub policy: MovePolicy,
    pub positions: usize,
    /// How often the move that was played is the policy's first, and among its first five.
    pub first: f64,
    pub top_five: f64,
    pub cross_entropy: f64,
}

/// Fits a policy to the first positions of `dataset` in which a quiet move was played.
pub fn fit(dataset: &Dataset, seed: u64, monitor: &dyn ProgressMonitor) -> Result<PolicyFit> {
    let mut examples = Vec::new();
    let mut skips = dataset.skip_counter();
    monitor.begin("reading games", "positions", 0, MAX_POSITIONS as u64);
    for record in dataset.records(&mut skips, &Silent) {
        monitor.check_interrupt()?;
        let before = examples.len();
        examples.extend(examples_of(record?));
        monitor.advance((examples.len() - before) as u64);
        if examples.len() >= MAX_POSITIONS {
            break;
        }
    }
    if examples.len() < MIN_POSITIONS {
        let problem = format!(
            "has {} positions with a quiet move, and fitting a move policy takes at least {MIN_POSITIONS}",
            examples.len()
        );
        return Err(Error::file(&dataset.sources[0].path, problem).hint(Hint::InspectData));
    }
    fit_examples(examples, seed, monitor)
}

fn examples_of(record: Record) -> Vec<Example> {
    let is_open = |score: Option<Score>| score.is_none_or(|score| score.0.abs() <= MAX_SCORE);
    let mut examples = Vec::new();
    for game in record.into_games().iter().filter(|game| setup::require_kings(&game.start).is_ok())
    {
        let mut position = setup::position_of(&game.start);
        for (state, ply) in game.states() {
            let has_choice = || {
                let moves = legal_quiet_moves(&position);
                moves.len() > 1 && moves.iter().any(|mv| mv.to_move() == ply.mv)
            };
            if ply.is_sample && is_open(ply.score) && has_choice() {
                examples.push(Example { state, last_move: position.last_move(), played: ply.mv });
            }
            position.apply_move(ply.mv);
        }
    }
    examples
}

fn legal_quiet_moves(position: &Position) -> Vec<Move32> {
    let mut moves = Vec::new();
    quiet_moves(position, |mv| moves.push(mv));
    moves.retain(|&mv| position.is_legal_after_pseudo_move32(mv));
    moves
}

fn fit_examples(
    examples: Vec<Example>,
    seed: u64,
    monitor: &dyn ProgressMonitor,
) -> Result<PolicyFit> {
    const EXAMPLES_PER_REPORT: usize = 1 << 12;
    let positions = examples.len();
    let mut training = Vec::new();
    let mut held_out = Vec::new();
    for (index, example) in examples.into_iter().enumerate() {
        if (index / RUN).is_multiple_of(HELD_OUT_EVERY) { &mut held_out } else { &mut training }
            .push(example);
    }

    let mut learner = Learner::new();
    monitor.begin("fitting the move policy", "positions", 0, (EPOCHS * training.len()) as u64);
    for epoch in 0..EPOCHS {
        training.shuffle(&mut random::stream(seed, "move policy", epoch as u64));
        for examples in training.chunks(EXAMPLES_PER_REPORT) {
            monitor.check_interrupt()?;
            examples.iter().for_each(|example| learner.learn(example));
            monitor.advance(examples.len() as u64);
        }
    }

    let (weights, _) = learner.weights.as_chunks();
    let policy = MovePolicy::of(weights);
    let mut fit = PolicyFit { policy, positions, first: 0.0, top_five: 0.0, cross_entropy: 0.0 };
    let share = 1.0 / held_out.len() as f64;
    for example in &held_out {
        let choice = learner.choice(example);
        let played = choice.probabilities[choice.played];
        let rank = choice.probabilities.iter().filter(|&&other| other >= played).count();
        fit.first += share * f64::from(rank == 1);
        fit.top_five += share * f64::from(rank <= 5);
        fit.cross_entropy -= share * f64::from(played).ln();
    }
    Ok(fit)
}

/// The quiet moves of an example.
struct Choice {
    /// For each move, the indices of its weights.
    features: Vec<ArrayVec<usize, { GROUPS.len() }>>,
    probabilities: Vec<f32>,
    played: usize,
}

struct Learner {
    /// These three are by kind of move, and then by feature.
    weights: Vec<f32>,
    squared_gradients: Vec<f32>,
    /// Zero between examples.
    gradients: Vec<f32>,
    position: Position,
}

impl Learner {
    fn new() -> Self {
        let all = |value| vec![value; KINDS * FEATURES];
        Self {
            weights: all(0.0),
            squared_gradients: all(FIRST_SQUARES),
            gradients: all(0.0),
            position: Position::empty(),
        }
    }

    fn choice(&mut self, example: &Example) -> Choice {
        setup::load(&mut self.position, &example.state);
        let moves = legal_quiet_moves(&self.position);
        let surroundings = Surroundings::of(&self.position, example.last_move);
        let features_of = |&mv: &Move32| {
            let mut indices = ArrayVec::new();
            surroundings
                .for_each_feature(mv, |feature| indices.push(kind_of(mv) * FEATURES + feature));
            indices
        };
        let features: Vec<_> = moves.iter().map(features_of).collect();
        let logit = |indices: &ArrayVec<usize, _>| indices.iter().map(|&at| self.weights[at]).sum();
        let logits: Vec<f32> = features.iter().map(logit).collect();
        let played = moves.iter().position(|mv| mv.to_move() == example.played);
        Choice {
            features,
            probabilities: softmax(&logits, 1.0),
            played: played.expect("an example's move is quiet"),
        }
    }

    fn learn(&mut self, example: &Example) {
        let Choice { features, mut probabilities, played } = self.choice(example);
        probabilities[played] -= 1.0;
        for (indices, error) in features.iter().zip(probabilities) {
            indices.iter().for_each(|&at| self.gradients[at] += error);
        }
        for &at in features.iter().flatten() {
            let gradient = std::mem::take(&mut self.gradients[at]);
            self.squared_gradients[at] += gradient * gradient;
            self.weights[at] -= RATE * gradient / self.squared_gradients[at].sqrt();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::sample;

    #[test]
    fn a_fitted_policy_finds_the_moves_of_unseen_games() {
        let examples: Vec<_> = sample::games().flat_map(examples_of).collect();
        let mut position = Position::empty();
        let mut by_chance = 0.0;
        for example in &examples {
            setup::load(&mut position, &example.state);
            by_chance += 1.0 / (legal_quiet_moves(&position).len() * examples.len()) as f64;
        }
        let fit = fit_examples(examples, 1, &Silent).unwrap();
        assert!(fit.first > 2.5 * by_chance, "{} against {by_chance}", fit.first);
    }
}
