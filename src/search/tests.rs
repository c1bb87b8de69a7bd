use super::*;
use crate::eval::{Material, from_checkpoint};
use crate::model::testing::{architecture, random_checkpoint};
use crate::shogi::testing::random_game;
use crate::shogi::{Game, Move, legal_moves};

fn search(position: &str, limits: &Limits) -> SearchResult {
    let game = Game::from_usi(position).unwrap();
    Searcher::new(&Material::default(), 1 << 20, 1).unwrap().search(game.position(), limits)
}

fn action(usi: &str) -> Action {
    Action::Move(Move::from_usi(usi).unwrap())
}

#[test]
fn a_mate_is_found_and_counted() {
    let result = search("3sks3/9/4S4/9/9/8B/9/9/4K4 b S 1", &Limits::nodes(200_000));
    assert_eq!((result.action, result.line.score), (action("1f5b+"), Score::mate_in(3)));
}

fn with_mate_search(scaling: MateSearch) -> Searcher {
    let mut searcher = Searcher::new(&Material::default(), 1 << 20, 1).unwrap();
    searcher.set_mate_search(scaling, &Predictor::built_in());
    searcher
}

fn best_line(searcher: &mut Searcher, game: &Game, nodes: u64) -> Line {
    searcher.search(game.position(), &Limits::nodes(nodes)).line
}

#[test]
fn a_mate_that_only_the_solver_sees_is_played_out_from_its_table() {
    let is_win = |line: &Line| line.score > Score::DRAW && line.score.is_mate();
    let mut mates = 0;
    for seed in 0..1000 {
        let mut game = Game::new(&random_game(seed, 120).states().pop().unwrap());
        let searcher = &mut with_mate_search(MateSearch::Step);
        let mut line = best_line(searcher, &game, 1000);
        if !is_win(&line) || is_win(&best_line(&mut with_mate_search(MateSearch::Off), &game, 2000))
        {
            continue;
        }
        mates += 1;
        loop {
            game.play(line.moves[0]).unwrap();
            let Some(&defence) = legal_moves(game.position()).iter().last() else { break };
            game.play(defence.to_move()).unwrap();
            searcher.set_mate_search(MateSearch::Step, &Predictor::built_in());
            line = best_line(searcher, &game, 10);
            assert!(is_win(&line), "{seed}");
        }
    }
    assert!(mates > 2, "{mates}");
}

#[test]
fn asking_the_solver_inside_the_tree_finds_more_mates_at_the_same_depth() {
    let limits = Limits { depth: Some(3), ..Limits::default() };
    let mates = |mate_depth| {
        let searcher = &mut with_mate_search(MateSearch::Fixed);
        searcher.parameters =
            Parameters { mate_depth, mate_nodes: 50, mate_root_share: 0, ..searcher.parameters };
        let sees_mate = |seed: &u64| {
            searcher.clear();
            searcher.search(random_game(*seed, 120).position(), &limits).line.score.is_mate()
        };
        (0..300).filter(sees_mate).count()
    };
    assert!(mates(1) > mates(100));
}

#[test]
fn a_mate_that_was_proved_earlier_is_not_played_into_perpetual_check() {
    let rest = "p1pppG2p/9/8P/1bP6/P2PPPP2/1PK1G4/LNSG2+rNL";
    let searcher = &mut with_mate_search(MateSearch::Fixed);
    let mut best_move = |position: String| {
        best_line(searcher, &Game::from_usi(&position).unwrap(), 4000).moves[0].to_string()
    };
    assert_eq!(best_move(format!("sfen lns3+R2/2gk4l/{rest} b N4Pb2sp 59")), "3a4b");
    let checks = "6b6a 4b3a 6a6b 3a4b ".repeat(2) + "6b6a 4b3a 6a6b";
    assert_ne!(best_move(format!("sfen lns6/2gk1+R2l/{rest} w N4Pb2sp 60 moves {checks}")), "3a4b");
}

#[test]
fn finished_games_are_declared_or_resigned() {
    let limits = Limits::nodes(100);
    assert_eq!(search("K8/RRBBGGGG1/SS7/9/9/9/9/9/8k b 2P 1", &limits).action, Action::Declare);
    assert_eq!(search("4k4/4G4/4P4/9/9/9/9/9/4K4 w - 1", &limits).action, Action::Resign);
}

#[test]
fn a_declaration_is_foreseen_though_the_evaluation_is_against_it() {
    let position = "K8/RRBBGGGG1/S8/S8/9/9/9/9/8k b 2P2s4n4l16p 1";
    let limits = Limits { depth: Some(8), ..Limits::default() };
    assert_eq!(search(position, &limits).line.score, Score::mate_in(3));
}

#[test]
fn a_proved_mate_is_stored_so_shallow_that_it_soon_makes_way() {
    let mut searcher = Searcher::new(&Material::default(), 1 << 20, 1).unwrap();
    let mut game = Game::from_usi("3sks3/9/4S4/9/9/8B/9/9/4K4 b S 1").unwrap();
    let line = searcher.search(game.position(), &Limits::nodes(200_000)).line;
    for &mv in &line.moves[..2] {
        game.play(mv).unwrap();
    }
    let entry = searcher.table.probe(game.position().key().low_u64(), 0).unwrap();
    assert!(entry.proves_mate() && entry.depth <= line.depth, "{entry:?}");
}

/// Material, with a taste for some first moves.
struct Fond(Material, Vec<(&'static str, i32)>);

impl Evaluator for Fond {
    fn evaluate(&mut self, position: &Position) -> Score {
        self.0.evaluate_afresh(position)
    }

    fn move_bonuses(&mut self, position: &Position) -> Option<Vec<(Move32, i32)>> {
        let read = |text| position.move32_from_move(Move::from_usi(text).unwrap());
        Some(self.1.iter().map(|&(text, bonus)| (read(text), bonus)).collect())
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(Self(Material::default(), self.1.clone()))
    }
}

#[test]
fn a_first_move_gets_its_bonus_but_outweighs_neither_a_piece_nor_a_mate() {
    let best = |position: &str, bonuses: &[(&'static str, i32)]| {
        let fond = Fond(Material::default(), bonuses.into());
        let mut searcher = Searcher::new(&fond, 1 << 20, 1).unwrap();
        let game = Game::from_usi(position).unwrap();
        let line = searcher.search(game.position(), &Limits::nodes(3000)).line;
        let values = searcher.move_values(game.position(), PolicyConfig::default(), &[]);
        let highest = values.values.iter().copied().fold(f32::MIN, f32::max);
        assert_eq!(values.values[values.index_of(line.moves[0]).unwrap()], highest);
        (line.moves[0].to_usi(), line.score)
    };
    let (mv, score) = best("startpos", &[("9i9h", 300), ("1i1h", 200)]);
    assert!(mv == "9i9h" && score.0.abs() < 50, "{mv} {score:?}");
    let (mv, _) = best("startpos moves 7g7f 3c3d 8h2b+", &[("9a9b", 300)]);
    assert!(mv.ends_with("2b"), "{mv}");
    let mate = best("sfen 4k4/9/4P4/9/9/9/9/9/4K4 b G 1", &[("5i5h", 30_000), ("G*5b", -500)]);
    assert_eq!(mate, ("G*5b".into(), Score::mate_in(1)));
}

#[test]
fn a_losing_side_repeats_but_not_by_checks() {
    let limits = Limits::nodes(20_000);
    let result = search("4k4/9/9/9/9/9/9/9/4K4 b 2p 1 moves 5i4i 5a4a 4i5i 4a5a", &limits);
    assert_eq!((result.action, result.line.score), (action("5i4i"), Score::DRAW));
    let result = search("4k4/9/9/9/5R3/9/9/9/K8 b 4g 1 moves 4e5e 5a4a 5e4e 4a5a", &limits);
    assert!(result.line.score < Score(-500));
}

#[test]
fn a_node_limit_is_kept_and_repeats_after_clearing() {
    let evaluator = from_checkpoint(&random_checkpoint(&architecture("kp", "width = 32"))).unwrap();
    let mut searcher = Searcher::new(evaluator.as_ref(), 1 << 20, 1).unwrap();
    let game = random_game(2, 40);
    let first = searcher.search(game.position(), &Limits::nodes(5000));
    searcher.search(random_game(4, 30).position(), &Limits::nodes(5000));
    searcher.clear();
    assert_eq!(searcher.search(game.position(), &Limits::nodes(5000)), first);
    assert_eq!(first.nodes, 5000);
}

#[test]
fn the_last_report_has_all_the_nodes() {
    let mut searcher = Searcher::new(&Material::default(), 1 << 20, 1).unwrap();
    for seed in 0..10 {
        let mut last = None;
        let mut report = |info: &SearchInfo| last = Some((info.nodes, info.line.clone()));
        let game = random_game(seed, 20);
        let result = searcher.search_under(
            game.position(),
            &Limits::nodes(3000),
            &Control::new(),
            &mut report,
        );
        assert_eq!(last, Some((result.nodes, result.line)));
    }
}

#[test]
fn the_line_ends_in_the_position_that_gave_the_score() {
    let mut evaluator =
        from_checkpoint(&random_checkpoint(&architecture("kp", "width = 32"))).unwrap();
    let mut checked = 0;
    for mut game in (0..30).map(|seed| random_game(seed, 30)) {
        let limits = Limits { depth: Some(3), ..Limits::default() };
        let mut searcher = Searcher::new(evaluator.as_ref(), 1 << 20, 1).unwrap();
        searcher.parameters = Parameters::default().without_correction();
        let line = searcher.search(game.position(), &limits).line;
        for &mv in &line.moves {
            game.play(mv).unwrap();
        }
        if !line.score.is_mate() && line.score != Score::DRAW {
            let leaf = evaluator.evaluate_afresh(game.position());
            assert_eq!(line.score, if line.moves.len().is_multiple_of(2) { leaf } else { -leaf });
            checked += 1;
        }
    }
    assert!(checked > 20);
}

#[test]
fn several_lines_differ_and_descend_with_helpers_too() {
    let mut searcher = Searcher::new(&Material::default(), 1 << 20, 3).unwrap();
    let limits = Limits { depth: Some(5), extra_lines: 3, ..Limits::default() };
    let mut last = Vec::new();
    searcher.search_under(
        random_game(6, 50).position(),
        &limits,
        &Control::new(),
        &mut |progress| {
            last.truncate(progress.rank);
            last.push((progress.line.score, progress.line.moves[0].raw()));
        },
    );
    assert!(last.is_sorted_by_key(|line| -line.0));
    assert_eq!(last.iter().map(|line| line.1).collect::<std::collections::HashSet<_>>().len(), 4);
}

#[test]
fn every_constant_may_take_either_end_of_its_range() {
    let game = random_game(8, 60);
    for name in Parameters::NAMES {
        let ends = Parameters::default().named(name).unwrap().1.into_inner();
        for end in [ends.0, ends.1] {
            let mut searcher = Searcher::new(&Material::default(), 1 << 16, 1).unwrap();
            // Otherwise so short a search would extend no move.
            searcher.parameters.singular_depth = 3;
            *searcher.parameters.named(name).unwrap().0 = end;
            let line = searcher.search(game.position(), &Limits::nodes(4000)).line;
            assert!(game.position().is_legal_move(line.moves[0]), "{name}={end}");
            assert!(line.score.0.abs() <= Score::MATE.0, "{name}={end}");
        }
    }
}

#[test]
fn threads_elect_a_proved_win_and_else_the_move_that_most_agree_on() {
    let line = |usi, score, depth| {
        let moves = vec![Move::from_usi(usi).unwrap()];
        Line { score, moves, depth, ..Line::default() }
    };
    let mut lines =
        vec![line("7g7f", Score(60), 10), line("2g2f", Score(55), 10), line("2g2f", Score(50), 11)];
    assert_eq!(root::elected(&lines[..2]), &lines[0]);
    assert_eq!(root::elected(&lines), &lines[2]);
    lines.push(line("1g1f", Score::mate_in(5), 1));
    assert_eq!(root::elected(&lines), &lines[3]);
}

#[test]
fn the_signature_is_that_of_this_search() {
    let (nodes, ..) =
        bench::run(&crate::eval::Material::default(), 6, &crate::support::Silent).unwrap();
    assert_eq!(nodes, SIGNATURE);
}
