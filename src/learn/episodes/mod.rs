//! Learning from whole games: every objective but `value`, as terms of one sum.
//!
//! After Igarashi, Morioka and Yamamoto, a game with return R and error δ is worth αR − βδ. This file
//! turns games into the terms' inputs, searching them again where leaves are needed, so games are
//! stored as for any other objective.

mod terms;

use std::sync::{Arc, RwLock};

use burn::tensor::Tensor;
use rand::RngExt;
use rand::seq::IteratorRandom;
use terms::{Decision, Terms};

use super::objective::Objective;
use crate::data::{GameRecord, Record};
use crate::eval::Evaluator;
use crate::nn::{Cell, Inputs, Plan};
use crate::recipe::Recipe;
use crate::recipe::{ErrorTerm, Teacher};
use crate::search::{Branch, Horizon, Limits, Outlook, Searcher, softmax};
use crate::shogi::{Color, Game, Move, Outcome, PositionState, Score, setup};
use crate::support::random::Random;

/// TreeStrap takes at most this many nodes from one search.
const NODES_PER_TREE: usize = 64;
/// The `line` teacher follows a best line for this many plies.
const PLIES_PER_LINE: usize = 4;

pub struct Episodes {
    recipe: Recipe,
    score_scale: f32,
    horizon: Horizon,
    /// The weights that searches run under. In a run, those that played the games.
    evaluator: RwLock<Box<dyn Evaluator>>,
}

impl Episodes {
    pub fn new(
        recipe: &Recipe,
        score_scale: f32,
        generation: u64,
        evaluator: Box<dyn Evaluator>,
    ) -> Self {
        Self {
            recipe: recipe.clone(),
            score_scale,
            horizon: recipe.horizon_in(generation),
            evaluator: evaluator.into(),
        }
    }
}

impl Objective for Episodes {
    type Item = Arc<GameRecord>;
    type Targets = Terms;

    const BYTES_PER_POSITION: usize = 16;
    const UNIT: &str = "games";

    fn searches(&self) -> bool {
        true
    }

    fn refresh(&self, evaluator: Box<dyn Evaluator>) {
        *self.evaluator.write().expect("no holder panics") = evaluator;
    }

    fn extract(&self, record: Record, items: &mut Vec<Self::Item>) {
        let is_usable =
            |game: &GameRecord| game.is_labelled() && setup::require_kings(&game.start).is_ok();
        items.extend(record.into_games().into_iter().filter(is_usable).map(Arc::new));
    }

    fn prepare(
        &self,
        games: &[Self::Item],
        plan: &Plan,
        _progress: f64,
        random: &mut Random,
    ) -> (Inputs, Terms) {
        let goal = &self.recipe.objective;
        let hash_bytes = Searcher::hash_bytes_for(Some(goal.nodes));
        let searcher =
            Searcher::new(self.evaluator.read().expect("no holder panics").as_ref(), hash_bytes, 1);
        let mut builder = Builder {
            episodes: self,
            searcher: searcher.expect("the hash table is small"),
            // No tensor may be empty, whatever the games hold.
            states: vec![*setup::START],
            terms: Terms::new(goal, self.horizon.temperature, self.score_scale, games.len()),
            random,
        };
        // For each position, its game.
        let mut owners = vec![0];
        for (index, game) in games.iter().enumerate() {
            builder.add(index, game);
            owners.resize(builder.states.len(), index);
        }
        let Builder { states, mut terms, random, .. } = builder;
        terms.center_advantages();
        // A game's positions are compared with each other, so they are mirrored together.
        let is_mirrored: Vec<bool> =
            games.iter().map(|_| self.recipe.mirrors() && random.random()).collect();
        let positions = states.iter().zip(owners).map(|(state, game)| (state, is_mirrored[game]));
        (Inputs::new(plan, positions), terms)
    }

    fn add_loss(&self, total: Option<Tensor<1>>, log_odds: Tensor<1>, terms: &Terms) -> Tensor<1> {
        let loss = terms.loss(&log_odds, &log_odds.clone().detach());
        total.map_or(loss.clone(), |total| total + loss)
    }
}

/// Collects one batch.
struct Builder<'a> {
    episodes: &'a Episodes,
    searcher: Searcher,
    /// What the model will score.
    states: Vec<PositionState>,
    terms: Terms,
    random: &'a mut Random,
}

impl Builder<'_> {
    fn add(&mut self, index: usize, record: &GameRecord) {
        let goal = &self.episodes.recipe.objective;
        self.searcher.clear();
        for error in goal.errors() {
            match error {
                ErrorTerm::Td | ErrorTerm::Tdleaf => {
                    self.add_differences(record, error == ErrorTerm::Tdleaf)
                }
                ErrorTerm::Rootstrap | ErrorTerm::Treestrap => {
                    self.add_bounds(index, record, error == ErrorTerm::Treestrap)
                }
                ErrorTerm::Supervised => self.add_lessons(index, record),
            }
        }
        if goal.follows_policy() {
            self.add_decisions(index, record);
        }
    }

    fn output(&mut self, state: PositionState, sign: f32) -> Cell {
        Cell::of(push(&mut self.states, &state), sign)
    }

    fn limits(&self) -> Limits {
        Limits::nodes(self.episodes.recipe.objective.nodes)
    }

    /// Some plies of a game that the filter keeps, ascending: the last ones, or a random choice.
    fn sample_plies(&mut self, record: &GameRecord, from_the_end: bool) -> Vec<usize> {
        let (recipe, plies) = (
            &self.episodes.recipe,
            record.plies.iter().enumerate().filter(|(_, ply)| ply.is_sample),
        );
        let kept: Vec<usize> = plies
            .zip(record.positions())
            .filter(|(_, sample)| recipe.data.filter.keeps(sample))
            .map(|((at, _), _)| at)
            .collect();
        let count = recipe.objective.positions_per_game;
        let mut chosen = if from_the_end {
            kept[kept.len().saturating_sub(count)..].to_vec()
        } else {
            kept.into_iter().sample(self.random, count)
        };
        chosen.sort_unstable();
        chosen
    }

    /// A game's predictions in Black's view, at its positions or at the leaves of their best lines.
    fn add_differences(&mut self, record: &GameRecord, at_leaves: bool) {
        let mut row = Vec::new();
        let mut games = positions(record, 0..record.plies.len());
        for (state, _) in record.states() {
            let for_black = Score(1).flipped_for(state.side_to_move).0 as f32;
            let branch = match at_leaves.then(|| games.next()).flatten() {
                Some(game) => Branch::at_end_of(
                    &self.searcher.search(game.position(), &self.limits()).line,
                    state,
                ),
                None => Branch::Leaf(state, 1.0),
            };
            row.push(match branch {
                Branch::Leaf(leaf, sign) => self.output(leaf, sign * for_black),
                Branch::Fixed(score) => {
                    Cell::constant(for_black * score / self.episodes.score_scale)
                }
                Branch::Reply(_) => unreachable!("a line has no choices"),
            });
        }
        let result = Outcome::of(record.ending.winner, Color::BLACK).points();
        self.terms.add_game(at_leaves, row, (!record.is_excerpt()).then_some(result));
    }

    fn add_bounds(&mut self, index: usize, record: &GameRecord, whole_tree: bool) {
        for game in positions(record, self.sample_plies(record, false))
            .filter(|game| !game.position().is_in_check())
        {
            let score = self.searcher.search(game.position(), &self.limits()).line.score;
            let below = if whole_tree {
                self.searcher.searched_nodes(game.position(), NODES_PER_TREE)
            } else {
                Vec::new()
            };
            let root = game.state();
            for (state, range) in [(root, [score; 2])]
                .into_iter()
                .chain(below.into_iter().filter(|node| node.0 != root))
            {
                let cell = self.output(state, 1.0);
                self.terms.add_bounds(
                    index,
                    cell,
                    range.map(|score| score.win_rate(self.episodes.score_scale)),
                );
            }
        }
    }

    /// Positions in which a teacher says what to play.
    fn add_lessons(&mut self, index: usize, record: &GameRecord) {
        let teacher = self.episodes.recipe.objective.teacher;
        let plies = self.sample_plies(record, teacher == Teacher::Review);
        let mut games: Vec<Game> = positions(record, plies).collect();
        if teacher == Teacher::Review {
            // Going backward, each search finds in the hash table how the game went on.
            games.reverse();
        }
        for mut game in games {
            let line = match teacher {
                Teacher::Record | Teacher::Opponent => vec![record.plies[game.moves().len()].mv],
                _ => {
                    let verdict = self.searcher.search(game.position(), &self.limits());
                    let length = if teacher == Teacher::Line { PLIES_PER_LINE } else { 1 };
                    verdict.line.moves.into_iter().take(length).collect()
                }
            };
            for mv in line {
                let (outlook, choice) = self.outlook(&game, mv);
                let output = &mut |leaf: &PositionState| push(&mut self.states, leaf);
                self.terms.add_lesson(index, &outlook.branches, choice, output);
                if game.play(mv).is_err() {
                    break;
                }
            }
        }
    }

    /// The policy's own moves, each with the return that followed.
    fn add_decisions(&mut self, index: usize, record: &GameRecord) {
        let Episodes { recipe, score_scale, horizon, .. } = self.episodes;
        let returns = recipe.rewards.returns(record, recipe.objective.discount as f32);
        for game in positions(record, self.sample_plies(record, false)) {
            let ply = game.moves().len();
            let (outlook, choice) = self.outlook(&game, record.plies[ply].mv);
            let expected = (recipe.rewards.result
                * recipe.objective.discount.powi((record.plies.len() - ply) as i32))
                as f32;
            let baseline = expected * (2.0 * outlook.best().win_rate(*score_scale) - 1.0);
            let chance = softmax(&outlook.values, horizon.temperature)[choice];
            let decision =
                Decision { game: index, choice, advantage: returns[ply] - baseline, chance };
            self.terms.add_decision(decision, &outlook.branches, &mut |leaf| {
                push(&mut self.states, leaf)
            });
        }
    }

    /// All moves of a position, and which of them `mv` is.
    fn outlook(&mut self, game: &Game, mv: Move) -> (Outlook, usize) {
        let outlook = self.searcher.outlook(game.position(), self.episodes.horizon);
        let choice =
            outlook.moves.iter().position(|&legal| legal == mv).expect("the move is legal");
        (outlook, choice)
    }
}

fn push(states: &mut Vec<PositionState>, state: &PositionState) -> usize {
    states.push(*state);
    states.len() - 1
}

/// The game before each of `plies`, which ascend.
fn positions<P: IntoIterator<Item = usize>>(
    record: &GameRecord,
    plies: P,
) -> impl Iterator<Item = Game> + use<'_, P> {
    let mut game = Game::new(&record.start);
    plies.into_iter().map(move |ply| {
        let played =
            record.plies[game.moves().len()..ply].iter().try_for_each(|ply| game.play(ply.mv));
        played.map(|()| game.clone()).expect("the moves are legal")
    })
}

#[cfg(test)]
mod tests;
