//! An ordinary `go` in a position that lacks a king. No net can score that, but it is how a GUI
//! analyses a mate problem, so the mate solver answers.

use std::time::Duration;

use super::answers::{principal_variation, score};
use crate::mate::{Budget, Rule, Solution, Solver};
use crate::search::{Control, Limits, Line, SearchResult};
use crate::shogi::{Action, Game, Move, Score, legal_moves, setup};

/// Stands in for a limit of depth, which the solver does not have.
const NODES_FOR_A_DEPTH_LIMIT: u64 = 1_000_000;

/// The attacker's mate, or the defender's longest resistance. The line is empty if no mate was
/// found.
pub fn solve(game: &Game, hash_bytes: usize, limits: &Limits, control: &Control) -> SearchResult {
    let mut solver = Solver::new(Rule::default(), hash_bytes, None);
    let max_nodes = match (limits.nodes, limits.depth) {
        (Some(nodes), _) => nodes,
        (None, Some(_)) => NODES_FOR_A_DEPTH_LIMIT,
        (None, None) => u64::MAX,
    };
    let mut nodes = 0;
    let mut find_mate = |game: &Game| {
        let budget = Budget {
            nodes: max_nodes.saturating_sub(nodes).max(1),
            must_stop: &|_| control.must_stop(),
        };
        let solution = solver.solve(game.position(), budget);
        nodes += solver.nodes;
        if let Solution::Mate(moves) = solution { Some(moves) } else { None }
    };
    let is_attacker = setup::kings(game.start())[game.turn().flip().to_index()].is_some();
    let (best, line) = if is_attacker { attack(find_mate(game)) } else { defend(game, find_mate) };
    SearchResult { action: best.map_or(Action::Resign, Action::Move), line, nodes }
}

/// The first move and the line of the attacker's `mate`.
fn attack(mate: Option<Vec<Move>>) -> (Option<Move>, Line) {
    let Some(moves) = mate else { return (None, Line::default()) };
    let line = Line { score: Score::mate_in(moves.len()), moves, ..Line::default() };
    (line.moves.first().copied(), line)
}

/// A move that escapes mate, with an empty line, or else the move and the line that last longest.
fn defend(
    game: &Game,
    mut find_mate: impl FnMut(&Game) -> Option<Vec<Move>>,
) -> (Option<Move>, Line) {
    let mut longest = Line { score: Score::mated_in(0), ..Line::default() };
    for mv in legal_moves(game.position()).iter().map(|mv| mv.to_move()) {
        let mut next = game.clone();
        let mate = if next.play(mv).is_ok() { find_mate(&next) } else { None };
        let Some(mate) = mate else { return (Some(mv), Line::default()) };
        if mate.len() >= longest.moves.len() {
            longest.score = Score::mated_in(1 + mate.len());
            longest.moves = [vec![mv], mate].concat();
        }
    }
    (longest.moves.first().copied(), longest)
}

pub fn info(SearchResult { line, nodes, .. }: &SearchResult, elapsed: Duration) -> String {
    let found = if line.score.is_mate() {
        format!(" score {}{}", score(line.score), principal_variation(&line.moves))
    } else {
        " string no mate was found, and a position without a king has no other score".into()
    };
    format!(
        "info depth {} nodes {nodes} time {}{found}",
        line.moves.len().max(1),
        elapsed.as_millis()
    )
}
