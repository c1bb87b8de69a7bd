//! `keiko-engine`, driven over USI.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use crate::common::{Sandbox, engine};

struct Gui(Child, BufReader<ChildStdout>);

impl Gui {
    fn start() -> Self {
        let mut child =
            Command::new(engine()).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        Self(child, output)
    }

    /// Sends `commands`, and returns all that comes up to and with the line that starts with `last`.
    fn ask(&mut self, commands: &str, last: &str) -> String {
        writeln!(self.0.stdin.as_mut().unwrap(), "{commands}").unwrap();
        let mut text = String::new();
        while !text.lines().last().is_some_and(|line| line.starts_with(last)) {
            assert_ne!(self.1.read_line(&mut text).unwrap(), 0, "{text}");
        }
        text
    }
}

impl Drop for Gui {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        assert!(self.0.wait().unwrap().success());
    }
}

const MATE_IN_ONE: &str = "position sfen 4k4/9/4P4/9/9/9/9/9/4K4 b G 1";

#[test]
fn it_declares_its_options_and_answers_every_form_of_go() {
    let mut gui = Gui::start();
    let greeting = gui.ask("usi", "usiok");
    for option in
        ["EvalFile", "Threads", "USI_Hash", "USI_Ponder", "MultiPV", "NodesLimit", "FV_SCALE"]
    {
        assert!(greeting.contains(&format!("option name {option} type")));
    }
    gui.ask("setoption name Threads value 2\r\nisready\r", "readyok");
    for limits in [
        "btime 0 wtime 0 byoyomi 60",
        "btime 300 wtime 300 binc 5 winc 5",
        "btime 0 wtime 0",
        "movetime 40",
        "nodes 1",
        "depth 3",
    ] {
        let answer = gui.ask(
            &format!("usinewgame\nposition startpos moves 7g7f 3c3d 2g2f 2b8h+\ngo {limits}"),
            "bestmove",
        );
        assert!(
            ["bestmove 7i8h", "bestmove 2h8h"].iter().any(|best| answer.contains(best))
                && !answer.contains("error"),
            "{answer}"
        );
    }
    let answer = gui.ask("setoption name MultiPV value 3\nsetoption name Threads value 1\nsetoption name NodesLimit value 5000\ngo btime 999999 wtime 999999", "bestmove");
    assert!(answer.contains("multipv 3") && !answer.contains("multipv 4"));
}

#[test]
fn a_game_that_is_over_still_gets_a_score() {
    let mut gui = Gui::start();
    for (position, score, answer) in [
        ("K8/RRBBGGGG1/SS7/9/9/9/9/9/8k b 2P 1", "score mate 1 ", "bestmove win\n"),
        ("4k4/4G4/4P4/9/9/9/9/9/4K4 w - 1", "score mate -0 ", "bestmove resign\n"),
    ] {
        let said = gui.ask(&format!("position sfen {position}\ngo"), "bestmove");
        assert!(
            said.starts_with("info ") && said.contains(score) && said.ends_with(answer),
            "{said}"
        );
    }
}

#[test]
fn a_problem_with_one_king_is_analysed_from_either_side() {
    let mut gui = Gui::start();
    for (moves, score, answer) in
        [("", "score mate 3 ", "bestmove G*5c"), ("moves G*5c", "score mate -2 ", "bestmove 5b")]
    {
        let said = gui.ask(
            &format!("position sfen 9/4k4/9/4P4/9/9/9/9/9 b 2G 1 {moves}\ngo nodes 100000"),
            "bestmove",
        );
        assert!(said.contains(score) && said.contains(answer), "{said}");
    }
}

#[test]
fn bestmove_is_withheld_until_the_gui_releases_it_and_comes_once() {
    let mut gui = Gui::start();
    for (go, release) in [
        ("infinite", "stop"),
        ("ponder btime 0 wtime 0 byoyomi 50", "ponderhit"),
        ("ponder", "ponderhit btime 99 wtime 99"),
        ("ponder", "gameover lose"),
    ] {
        let thinking = gui.ask(&format!("usinewgame\n{MATE_IN_ONE}\ngo {go}"), "info depth 5")
            + &gui.ask("isready", "readyok");
        assert!(thinking.contains("score mate 1") && !thinking.contains("bestmove"), "{thinking}");
        assert_eq!(gui.ask(release, "bestmove"), "bestmove G*5b\n");
        assert_eq!(gui.ask("stop\nisready", "readyok"), "readyok\n");
    }
}

#[test]
fn go_mate_gives_a_line_or_says_why_not() {
    const HARD: &str = "ln1gk2nl/1r1s2g2/p1pppp1pp/6p2/9/9/P1PPPPPPP/9/LN2K2NL b R2B2G3S2P 1";
    let mut gui = Gui::start();
    for (position, go, answer) in [
        ("sfen 4k4/9/4P4/9/9/9/9/9/9 b G 1", "1000", "checkmate G*5b\n"),
        ("startpos", "infinite", "checkmate nomate\n"),
        (&format!("sfen {HARD}"), "infinite\nstop", "checkmate timeout\n"),
    ] {
        let said = gui.ask(&format!("position {position}\ngo mate {go}"), "checkmate");
        assert!(said.ends_with(answer) && !said.contains("error"), "{said}");
    }
}

#[test]
fn mistakes_are_named_and_it_carries_on() {
    let sandbox = Sandbox::new();
    let mut gui = Gui::start();
    sandbox.write("nn.bin", [0x16, 0x2F, 0xF3, 0x7A, 0, 0]);
    let net = sandbox.path("nn.bin").display().to_string();
    let missing = sandbox.path("no such").join("net").display().to_string();
    for (command, cause) in [
        ("hello", "not a USI command"),
        ("setoption name Thread value 2", "did you mean `Threads`?"),
        ("setoption name USI_Hash value lots", "takes 1 to"),
        ("position startpos moves 7g7f 7g7f", "move 2 (7g7f) is illegal"),
        ("position sfen 4k4/4G4/9/9/9/9/9/9/4K4 b - 1", "can capture the king"),
        (&format!("setoption name EvalFile value {net}"), &format!("{net}: is cut off")),
        (&format!("setoption name EvalFile value {missing}"), &missing),
    ] {
        let answer = gui.ask(&format!("{command}\nisready"), "readyok");
        assert!(answer.starts_with("info string error: ") && answer.contains(cause), "{answer}");
    }
    assert!(gui.ask("go nodes 10", "bestmove").ends_with("bestmove resign\n"));
    assert!(
        gui.ask(&format!("{MATE_IN_ONE}\ngo nodes 100"), "bestmove").ends_with("bestmove G*5b\n")
    );
}

const BOOK_START: &str = "sfen lnsgkgsnl/1r5b1/ppppppppp/9/9/9/PPPPPPPPP/1B5R1/LNSGKGSNL b - 1";

#[test]
fn a_lost_book_line_is_left_and_a_book_is_read_right_after_an_answer() {
    let sandbox = Sandbox::new();
    let mut gui = Gui::start();
    for round in 0..20 {
        let name = format!("{round}.db");
        sandbox.write(&name, format!("{BOOK_START}\n1i1h none -3000\n"));
        let option = format!("setoption name BookFile value {}", sandbox.path(&name).display());
        let said = gui.ask(&format!("{option}\nisready"), "readyok");
        assert!(said.contains("the book has 1 "), "{said}");
        let said = gui.ask("position startpos\ngo nodes 10", "bestmove");
        assert!(!said.contains("book"), "{said}");
    }
}

#[test]
fn the_book_is_played_within_its_limits_and_a_bad_one_is_named() {
    let sandbox = Sandbox::new();
    sandbox.write("book.db", format!("{BOOK_START}\n1i1h 9a9b 77 20 1\n9i9h none -50 20 1\n"));
    let set_book =
        |name| format!("setoption name BookFile value {}\nisready", sandbox.path(name).display());
    let mut gui = Gui::start();
    gui.ask(&set_book("book.db"), "readyok");
    let refusal = gui.ask(&set_book("sample.pack"), "readyok");
    assert!(refusal.contains("sample.pack: holds no book moves"), "{refusal}");

    let said = gui.ask("position startpos\ngo nodes 500", "bestmove");
    assert!(said.contains("depth 20 ") && said.ends_with("bestmove 1i1h ponder 9a9b\n"), "{said}");
    for commands in [
        "position startpos moves 5i5h 5a5b 5h5i 5b5a",
        "position startpos\nsetoption name BookMoves value 0",
        "setoption name BookMoves value 1\nsetoption name USI_OwnBook value false",
    ] {
        let said = gui.ask(&format!("{commands}\ngo nodes 500"), "bestmove");
        assert!(!said.contains("book") && !said.contains("bestmove 1i1h"), "{commands}\n{said}");
    }
}

#[test]
fn the_entering_king_rule_decides_what_wins() {
    const WITH_28_POINTS: &str = "K8/RRBBGGGG1/SS7/9/9/9/9/9/8k b 2P 1";
    const BESIDE_THE_THRONE: &str = "5K3/9/9/9/9/9/9/9/k8 b 2r 1";
    let mut gui = Gui::start();
    for (rule, position, answer, is_given) in [
        ("CSARule27", WITH_28_POINTS, "win", true),
        ("CSARule24", WITH_28_POINTS, "win", false),
        ("NoEnteringKing", WITH_28_POINTS, "win", false),
        ("TryRule", BESIDE_THE_THRONE, "4a5a", true),
    ] {
        let option = format!("setoption name EnteringKingRule value {rule}");
        let said =
            gui.ask(&format!("{option}\nposition sfen {position}\ngo nodes 500"), "bestmove");
        assert_eq!(said.contains(&format!("bestmove {answer}")), is_given, "{rule}\n{said}");
        assert!(!is_given || said.contains("score mate 1 "), "{rule}\n{said}");
    }
}

#[test]
fn only_a_mate_within_the_move_limit_counts() {
    const MATE_IN_THREE: &str = "position sfen 3sks3/9/4S4/9/9/8B/9/9/4K4 b S 254";
    let mut gui = Gui::start();
    for (limit, score) in [(256, "score mate 3 "), (255, "score cp 0 ")] {
        let option = format!("setoption name MaxMovesToDraw value {limit}");
        let said =
            gui.ask(&format!("usinewgame\n{option}\n{MATE_IN_THREE}\ngo depth 12"), "bestmove");
        assert!(said.lines().nth_back(1).unwrap().contains(score), "{said}");
    }
}

/// Any change to the search or to its evaluator changes this number, and nothing else may.
#[test]
fn the_search_has_its_signature() {
    assert_eq!(Sandbox::new().json("bench search builtin-v1 --depth 6")["nodes"], 30_955);
}
