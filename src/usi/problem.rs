//! An ordinary `go` in a position that lacks a king. No net can score that, but it is how a GUI
//! analyses a mate problem, so the mate solver answers.

use std::time::Duration;

use super::answers::{principal_variation, score};
use crate::mate::{Budget, Rule, Solution, Solver};
use crate::search::{Control, Limits, Line, Verdict};
use crate::shogi::{Action, Game, Move, Score, legal_moves, setup};

/// Stands in for a limit of depth, which the solver does not have.
const NODES_FOR_A_DEPTH_LIMIT: u64 = 1_000_000;

/// The attacker's mate, or the defender's longest resistance. The line is empty if no mate was found.
pub fn solve(game: &Game, hash_bytes: usize, limits: &Limits, control: &Control) -> Verdict {
    let mut solver = Solver::new(Rule::default(), hash_bytes, None);
    let max_nodes =
        limits.nodes.or(limits.depth.and(Some(NODES_FOR_A_DEPTH_LIMIT))).unwrap_or(u64::MAX);
    let mut nodes = 0;
    let mut mate_in = |game: &Game| {
        let budget = Budget {
            nodes: max_nodes.saturating_sub(nodes).max(1),
            must_stop: &|| control.must_stop(),
        };
        let solution = solver.solve(game.position(), budget);
        nodes += solver.nodes;
        if let Solution::Mate(moves) = solution { Some(moves) } else { None }
    };
    let legal: Vec<Move> = legal_moves(game.position()).iter().map(|mv| mv.to_move()).collect();
    let is_attacker = setup::kings(game.start())[game.turn().flip().to_index()].is_some();
    let mut line = Line::default();
    let mut choice = None;
    if is_attacker {
        if let Some(moves) = mate_in(game) {
            line = Line { score: Score::mate_in(moves.len()), moves, ..line };
        }
    } else {
        line.score = Score::mated_in(0);
        for &mv in &legal {
            let mut next = game.clone();
            let Some(mate) = next.play(mv).ok().and_then(|()| mate_in(&next)) else {
                line = Line::default();
                choice = Some(mv);
                break;
            };
            if mate.len() >= line.moves.len() {
                line = Line {
                    score: Score::mated_in(1 + mate.len()),
                    moves: [vec![mv], mate].concat(),
                    ..line
                };
            }
        }
    }
    let action = choice.or(line.moves.first().copied()).map_or(Action::Resign, Action::Move);
    Verdict { action, line, nodes }
}

pub fn info(Verdict { line, nodes, .. }: &Verdict, elapsed: Duration) -> String {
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
