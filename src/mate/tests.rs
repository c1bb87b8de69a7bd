use std::collections::BTreeSet;

use super::*;
use crate::eval::FloatEvaluator;
use crate::model::Output;
use crate::model::testing::{architecture, random_checkpoint};
use crate::shogi::testing::{random_game, random_states};
use crate::shogi::{Game, Hand, HandPiece, Move32, Position, Reason, legal_moves, setup};

const NODES: u64 = 50_000;

/// Both rules, each without and with guidance.
fn solvers(table_bytes: usize) -> Vec<Solver> {
    let both = |rule| {
        [false, true]
            .map(|on| Solver::new(rule, table_bytes, Guide::new(Predictor::built_in(), on, on)))
    };
    [Rule::Dfpn, Rule::Pds].into_iter().flat_map(both).collect()
}

fn after<T>(position: &mut Position, mv: Move32, ask: impl FnOnce(&mut Position) -> T) -> T {
    position.apply_move32(mv);
    let answer = ask(position);
    position.undo_move32(mv).unwrap();
    answer
}

fn plain_checks(position: &Position) -> Vec<Move32> {
    legal_moves(position).iter().copied().filter(|&mv| position.gives_check_move32(mv)).collect()
}

fn mates_within(position: &mut Position, plies: usize) -> bool {
    let is_lost = |position: &mut Position| {
        let answers = legal_moves(position);
        answers.iter().all(|&mv| {
            plies > 1 && after(position, mv, |position| mates_within(position, plies - 2))
        })
    };
    plain_checks(position).into_iter().any(|mv| after(position, mv, is_lost))
}

/// Solves, and replays any mate under the referee's rules.
fn solve(solver: &mut Solver, game: &Game) -> Solution {
    let solution = solver.solve(game.position(), Budget::nodes(NODES));
    if let Solution::Mate(line) = &solution {
        let mut replay = game.clone();
        for (ply, &mv) in line.iter().enumerate() {
            replay.play(mv).unwrap();
            assert!(ply % 2 == 1 || replay.position().is_in_check(), "{}", replay.to_usi());
            let ending = replay.ending(usize::MAX).map(|ending| (ending.reason, ending.winner));
            let expected = (ply + 1 == line.len()).then_some((Reason::Mate, Some(game.turn())));
            assert_eq!(ending, expected, "{}", replay.to_usi());
        }
    }
    solution
}

#[test]
fn the_moves_are_the_legal_ones_and_their_keys_are_right() {
    for mut position in random_states(30_000).iter().map(setup::position_of) {
        let names = |moves: &[Move32]| {
            (moves.len(), moves.iter().map(|mv| mv.to_move().raw()).collect::<BTreeSet<_>>())
        };
        let mut checks = Vec::new();
        let mut evasions = Vec::new();
        moves::checks(&position, |mv, _| checks.push(mv));
        assert_eq!(names(&checks), names(&plain_checks(&position)), "{}", position.to_sfen(None));
        if position.is_in_check() {
            moves::evasions(&position, |mv, _| evasions.push(mv));
            assert_eq!(names(&evasions), names(&legal_moves(&position)));
        }
        for mv in checks.into_iter().chain(evasions) {
            let mover = position.turn();
            let expected =
                (crate::shogi::board_key_after(&position, mv), hands::after(&position, mv));
            assert_eq!(
                after(&mut position, mv, |next| (next.board_key().low_u64(), next.hand(mover))),
                expected
            );
        }
    }
}

#[test]
fn hands_are_compared_kind_by_kind() {
    for hands in random_states(3000).iter().map(|state| state.hands) {
        assert_eq!(hands::covers(hands[0], hands[1]), hands::max(hands[0], hands[1]) == hands[0]);
        for kind in HandPiece::iter() {
            let [one, other] = hands.map(|hand| hand.count(kind));
            assert_eq!(hands::max(hands[0], hands[1]).count(kind), one.max(other));
            assert_eq!(hands::min(hands[0], hands[1]).count(kind), one.min(other));
        }
    }
}

#[test]
fn verdicts_on_random_endgames_agree_with_an_exhaustive_search() {
    // The small table loses entries all the time.
    let mut solvers: Vec<Solver> = [solvers(1 << 22), solvers(0)].into_iter().flatten().collect();
    let mut mates = 0;
    let mut refuted = 0;
    for state in
        (0..60).flat_map(|seed| random_game(seed, 240).states().into_iter().skip(80).step_by(9))
    {
        let game = Game::new(&state);
        let is_short_mate = mates_within(&mut game.position().clone(), 5);
        let solutions: Vec<Solution> =
            solvers.iter_mut().map(|solver| solve(solver, &game)).collect();
        let is_refuted = solutions.contains(&Solution::NoMate);
        for (at, solution) in solutions.iter().enumerate() {
            let is_mate = matches!(solution, Solution::Mate(_));
            assert!(!(is_refuted && (is_mate || is_short_mate)), "{}", game.to_usi());
            assert!(is_mate || !is_short_mate || at >= 4, "solver {at}: {}", game.to_usi());
        }
        mates += u32::from(is_short_mate);
        refuted += u32::from(is_refuted);
    }
    assert!(mates > 40 && refuted > 300, "{mates} {refuted}");
}

#[test]
fn the_awkward_rules_are_kept() {
    for (what, position, start) in [
        ("no attacking king", "4k4/9/4P4/9/9/9/9/9/9 b G2r2b3g4s4n4l17p 1", "mate G*5b"),
        ("no defending king", "9/9/4P4/9/9/9/9/9/4K4 b G 1", "nomate"),
        ("pawn-drop mate", "7nk/9/7G1/9/9/9/9/9/9 b P 1", ""),
        ("only a pawn drop would mate", "7lk/7p1/9/7N1/9/9/9/9/9 b P 1", "nomate"),
        ("perpetual check", "4k4/9/9/9/5+R3/9/9/9/K8 b - 1", "nomate"),
        ("nothing to block with", "8k/7pp/9/9/9/9/9/9/R8 b - 1", "mate 9i9a"),
        ("a block that holds", "8k/7pp/9/9/9/9/9/9/R8 b g 1", "nomate"),
        ("the attacker is in check", "4k4/9/4P4/9/9/9/9/4r4/4K4 b G 1", "nomate"),
    ] {
        for solver in &mut solvers(1 << 22) {
            let solution = solve(solver, &Game::from_usi(position).unwrap()).to_string();
            assert!(solution.starts_with(start) && solution != "mate P*1b", "{what}: {solution}");
        }
    }
}

#[test]
fn a_probe_keeps_to_its_nodes_and_leaves_the_position_as_it_was() {
    let mut solver = Solver::new(Rule::Dfpn, 1 << 20, None);
    for mut position in random_states(3000).iter().map(setup::position_of) {
        let key = position.key();
        let found = solver.probe(&mut position, 30);
        assert!(position.key() == key && solver.nodes <= 30);
        assert!(found.is_none_or(|(_, plies)| plies > 5 || mates_within(&mut position, plies)));
    }
}

#[test]
fn probes_build_on_each_other_and_keep_the_two_attackers_apart() {
    let mut kept = Solver::new(Rule::Dfpn, 1 << 20, None);
    let mut mates = 0;
    for mut position in random_states(6000).iter().map(setup::position_of) {
        let Some((_, plies)) = (0..40).find_map(|_| kept.probe(&mut position, 8)) else { continue };
        assert!(plies > 5 || mates_within(&mut position, plies));
        assert!(kept.probe(&mut position, 1).is_some());
        mates +=
            usize::from(Solver::new(Rule::Dfpn, 1 << 20, None).probe(&mut position, 8).is_none());
    }
    assert!(mates > 5, "{mates} mates were too long for one probe");
}

#[test]
fn a_full_table_frees_its_cheapest_entries() {
    let mut table = table::ProofTable::new(32 << 10);
    table.clear();
    let board = |number: u64| number.wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(32);
    for number in 0..10_000 {
        let work = if number % 100 == 0 { 1000 } else { 1 };
        table.store(board(number), table::ProofState::proved(Hand::ZERO, 1), work);
    }
    let is_kept = |number: &u64| table.find(board(*number), Hand::ZERO).is_some();
    assert!((0..10_000).step_by(100).all(|number| is_kept(&number)));
    assert!((0..10_000).filter(is_kept).count() <= 512);
}

#[test]
fn a_problem_line_is_the_shortest_mate_where_the_defender_has_nothing_to_drop() {
    let mut solver = Solver::new(Rule::Dfpn, 1 << 22, None);
    let mut shortened = 0;
    for mut state in random_states(20_000).into_iter().step_by(3) {
        state.hands[state.side_to_move.flip().to_index()] = Hand::ZERO;
        let mut position = setup::position_of(&state);
        let Solution::Mate(proof) = solver.solve(&position, Budget::nodes(500)) else { continue };
        let Some(plies) = [1, 3].into_iter().find(|&plies| mates_within(&mut position, plies))
        else {
            continue;
        };
        let line = problem_line(&mut solver, &position, Budget::nodes(NODES)).unwrap();
        assert_eq!(line.len(), plies, "{}", position.to_sfen(None));
        shortened += usize::from(plies < proof.len());
    }
    assert!(shortened > 0);
}

#[test]
fn a_predictor_gives_what_its_floats_give() {
    for network in ["kind = 'linear'", "kind = 'sigmoid', hidden = 40"] {
        let mut checkpoint = random_checkpoint(&architecture("mate", network));
        checkpoint.output = Output::Mate;
        let predictor = Predictor::of(&checkpoint).unwrap();
        let float = FloatEvaluator::new(&checkpoint);
        for state in random_states(300) {
            let margin = predictor.margin(&setup::position_of(&state));
            assert!((margin - float.log_odds(&state)).abs() < 1e-3);
        }
    }
}

#[test]
fn a_predictor_needs_the_mate_features() {
    use crate::model::testing::{architecture, random_checkpoint};
    use crate::model::{Checkpoint, Output};

    for (features, is_predictor) in [("mate", true), ("kp", false), ("v1", false)] {
        let net = random_checkpoint(&architecture(features, "kind = 'linear'"));
        let net = Checkpoint { output: Output::Mate, ..net };
        assert_eq!(Predictor::of(&net).is_some(), is_predictor, "{features}");
    }
}
