//! The engine: reads commands on one thread and searches on another.

use std::io::{Read, Write};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use rand::seq::IndexedRandom;

use super::answers::{best_move, checkmate, info};
use super::go::Go;
use super::options::Options;
use super::output::Output;
use super::problem;
use super::resources::Resources;
use crate::mate::{Budget, Limit, Rule, Solution, Solver};
use crate::search::{
    Clock, Control, DEFAULT_CONTEMPT, Limits, Line, SearchInfo, SearchResult, Searcher, is_searched,
};
use crate::shogi::{Action, Color, Game, setup};
use crate::support::parallel::STACK_BYTES;
use crate::support::random::{self, Random};
use crate::support::text::{self, Lines, excerpt};

/// How long a `go` without any limit searches.
const DEFAULT_TIME: Duration = Duration::from_secs(1);
/// How long a search may go on after the input has ended, as it does when commands are piped in.
const GRACE_AT_END_OF_INPUT: Duration = Duration::from_secs(2);
/// About a second of `go mate`.
const MATE_NODES_BETWEEN_REPORTS: u64 = 1 << 20;

/// Speaks USI until `quit` or the end of `input`.
pub fn serve(input: impl Read + Send, output: impl Write + Send + 'static) {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let mut engine = Engine {
        output: Output::new(output),
        options: Options::default(),
        resources: Resources::new(),
        random: random::stream(now.as_nanos() as u64, "book", 0),
        game: Some(Game::new(&setup::START)),
        search: None,
    };
    for line in Lines::new(input).into_iter().flatten().map_while(Result::ok) {
        match line.bytes.as_deref().map(text::decode).as_deref().map(str::trim) {
            Some("quit") => return engine.stop(),
            Some(command) => engine.execute(command),
            None => engine.output.report_error(format!("a line {}", text::too_long())),
        }
    }
    let ended = Instant::now();
    while engine.search.as_ref().is_some_and(Search::will_answer)
        && ended.elapsed() < GRACE_AT_END_OF_INPUT
    {
        thread::sleep(Duration::from_millis(2));
    }
    engine.stop();
}

/// A search on its own thread, which hands the searcher back when it ends.
struct Search {
    thread: JoinHandle<Option<Searcher>>,
    control: Arc<Control>,
    /// `bestmove` is withheld until this is dropped.
    hold: Option<mpsc::Sender<()>>,
    go: Go,
    turn: Color,
}

impl Search {
    /// A GUI may speak between the answer and the thread's end, so the thread stops its control first.
    fn is_over(&self) -> bool {
        self.control.is_stopped() || self.thread.is_finished()
    }

    fn will_answer(&self) -> bool {
        self.hold.is_none() && !self.thread.is_finished()
    }
}

/// What the thread of a `go` command needs beside the searcher and the game.
struct SearchJob {
    limits: Limits,
    /// The size of the mate solver's table, for a position that lacks a king.
    hash_bytes: usize,
    /// What the book says to play.
    book_line: Option<Line>,
    control: Arc<Control>,
    output: Output,
}

impl SearchJob {
    fn run(&self, searcher: &mut Searcher, game: &Game) -> SearchResult {
        let Self { limits, hash_bytes, book_line, control, output } = self;
        if setup::require_kings(game.start()).is_err() {
            let result = problem::solve(game, *hash_bytes, limits, control);
            output.send(problem::info(&result, control.elapsed()));
            return result;
        }
        let mut report = |progress: &SearchInfo| output.send(info(progress, control.elapsed()));
        if let Some(line) = book_line {
            output.send("info string the move is from the book");
            report(&SearchInfo { rank: 0, line, deepest_ply: 0, nodes: 0, table_permille: &|| 0 });
            return SearchResult {
                action: Action::Move(line.moves[0]),
                line: line.clone(),
                nodes: 0,
            };
        }
        searcher.search_under(game.position(), limits, control, &mut report)
    }
}

struct Engine {
    output: Output,
    options: Options,
    resources: Resources,
    /// It chooses among book moves, and differs from one start to the next.
    random: Random,
    /// The position to search. `None` after a bad `position`.
    game: Option<Game>,
    search: Option<Search>,
}

impl Engine {
    fn execute(&mut self, line: &str) {
        let (command, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        match command {
            "" => {}
            "usi" => {
                self.output.send(concat!("id name Keiko ", env!("CARGO_PKG_VERSION")));
                self.output.send("id author the Keiko developers");
                for line in Options::declarations() {
                    self.output.send(line);
                }
                self.output.send("usiok");
            }
            "setoption" => {
                self.resources.refused = None;
                if let Err(problem) = self.options.set(rest.trim()) {
                    self.output.report_error(problem);
                }
            }
            "isready" => {
                if self.search.as_ref().is_none_or(|search| search.is_over()) {
                    self.prepare();
                }
                self.output.send("readyok");
            }
            "usinewgame" => {
                self.stop();
                if let Some(searcher) = &mut self.resources.searcher {
                    searcher.clear();
                }
            }
            "position" => {
                let game = Game::from_usi(rest);
                if let Err(problem) = &game {
                    self.output.report_error(format!("position: {problem}"));
                }
                self.game = game.ok();
            }
            "go" if let Some(time) = rest.trim_start().strip_prefix("mate") => {
                self.go_mate(time.trim())
            }
            "go" => self.go(self.parse_go(rest)),
            "ponderhit" => self.ponder_hit(&self.parse_go(rest)),
            "stop" | "gameover" => self.stop(),
            _ => self.output.report_error(format!("`{}` is not a USI command", excerpt(command))),
        }
    }

    fn parse_go(&self, text: &str) -> Go {
        Go::parse(text, |problem| self.output.report_error(problem))
    }

    /// Ends any search, after its `bestmove`.
    fn stop(&mut self) {
        if let Some(search) = self.search.take() {
            search.control.stop();
            drop(search.hold);
            self.resources.searcher = search.thread.join().ok().flatten();
        }
    }

    fn prepare(&mut self) {
        self.stop();
        self.resources.update(&mut self.options, &self.output);
    }

    fn go(&mut self, mut go: Go) {
        let control = Arc::new(Control::new());
        let turn = self.game.as_ref().map_or(Color::BLACK, Game::turn);
        if go.nodes.is_none() && !go.infinite && self.options.nodes_limit > 0 {
            go.nodes = Some(self.options.nodes_limit);
        }
        if !go.ponder {
            self.start_clock(&control, &go, turn);
        }
        self.prepare();
        let mut game = self.game.clone();
        match &mut game {
            Some(game) => game.set_entering_king_rule(self.options.entering_king_rule),
            None => self.output.report_error("go: the last position was refused"),
        }
        if let Some(game) = &game {
            for mv in go.moves.iter().filter(|&&mv| !is_searched(game.position(), mv)) {
                let problem = "is illegal, or forgoes a promotion that costs nothing";
                self.output.report_error(format!("go: searchmoves {mv} {problem}"));
            }
        }
        let job = SearchJob {
            limits: Limits {
                nodes: go.nodes,
                depth: go.depth,
                moves: go.moves.clone(),
                extra_lines: self.options.lines as usize - 1,
                contempt: DEFAULT_CONTEMPT,
                max_game_moves: Some(self.options.max_game_moves as usize)
                    .filter(|&moves| moves > 0),
            },
            book_line: game.as_ref().and_then(|game| self.book_line(game, &go)),
            hash_bytes: self.options.hash_bytes(),
            control: Arc::clone(&control),
            output: self.output.clone(),
        };
        let (hold, released) = mpsc::channel();
        let hold = (go.ponder || go.infinite).then_some(hold);
        let mut searcher = self.resources.searcher.take();
        let think = move || {
            let result =
                searcher.as_mut().zip(game).map(|(searcher, game)| job.run(searcher, &game));
            let _ = released.recv();
            job.control.stop();
            job.output.send(best_move(result));
            searcher
        };
        match thread::Builder::new().stack_size(STACK_BYTES).spawn(think) {
            Ok(thread) => self.search = Some(Search { thread, control, hold, go, turn }),
            Err(cause) => {
                self.output.report_error(format!("cannot start the search: {cause}"));
                self.output.send(best_move(None));
            }
        }
    }

    /// One of the book's best moves, at random. Analysis gets none, and nor does a position that has
    /// come before, since a book can lead in circles.
    fn book_line(&mut self, game: &Game, go: &Go) -> Option<Line> {
        let Options { uses_book, book_moves, book_margin, book_limit, .. } = self.options;
        let position = game.position();
        let is_analysis = go.infinite || !go.moves.is_empty();
        let is_early = u64::from(position.game_ply()) <= book_moves;
        if !uses_book || is_analysis || !is_early || position.repetition_times() > 0 {
            return None;
        }
        let mut lines = self.resources.book().lines(position, book_margin as i32);
        lines.retain(|line| -line.score.0 <= book_limit as i32);
        lines.choose(&mut self.random).cloned()
    }

    /// Answers `go mate`, whose `time` is in milliseconds or `infinite`.
    fn go_mate(&mut self, time: &str) {
        let control = Arc::new(Control::new());
        let go = match time {
            "" | "infinite" => Go { infinite: true, ..Go::default() },
            _ => Go::parse(&format!("movetime {time}"), |problem| {
                self.output.report_error(problem.replace("movetime", "mate"))
            }),
        };
        self.start_clock(&control, &go, Color::BLACK);
        self.stop();
        let Some(game) = self.game.clone() else {
            self.output.report_error("go: the last position was refused");
            return self.output.send(checkmate(&Solution::Unknown(Limit::Stopped)));
        };
        let mut solver = Solver::new(Rule::default(), self.options.hash_bytes(), None);
        let output = self.output.clone();
        let searcher = self.resources.searcher.take();
        let own_control = Arc::clone(&control);
        let think = move || {
            let report = |nodes: u64| {
                output.send(format_args!(
                    "info nodes {nodes} time {}",
                    own_control.elapsed().as_millis()
                ));
            };
            let must_stop = |nodes: u64| {
                if nodes > 0 && nodes.is_multiple_of(MATE_NODES_BETWEEN_REPORTS) {
                    report(nodes);
                }
                own_control.must_stop()
            };
            let solution =
                solver.solve(game.position(), Budget { nodes: u64::MAX, must_stop: &must_stop });
            report(solver.nodes);
            own_control.stop();
            output.send(checkmate(&solution));
            searcher
        };
        match thread::Builder::new().spawn(think) {
            Ok(thread) => {
                self.search = Some(Search { thread, control, hold: None, go, turn: Color::BLACK })
            }
            Err(cause) => {
                self.output.report_error(format!("cannot start the search: {cause}"));
                self.output.send(checkmate(&Solution::Unknown(Limit::Stopped)));
            }
        }
    }

    fn start_clock(&self, control: &Control, go: &Go, turn: Color) {
        let is_limited = go.nodes.is_some() || go.depth.is_some();
        let clock = go.clocks.map(|clocks| clocks[turn.to_index()]);
        // A GUI has no way to send no clock, so it sends an empty one.
        let has_time = clock.is_some_and(|clock| !clock.available().is_zero());
        if go.infinite || (is_limited && !has_time) {
            return;
        }
        let clock = clock.unwrap_or(Clock::per_move(DEFAULT_TIME));
        let overhead = Duration::from_millis(self.options.overhead_milliseconds);
        control.start_clock(clock.budget(overhead));
    }

    fn ponder_hit(&mut self, times: &Go) {
        let Some(mut search) = self.search.take_if(|search| search.go.ponder) else {
            return self.output.report_error("ponderhit: the engine is not pondering");
        };
        search.go = Go { ponder: false, clocks: times.clocks.or(search.go.clocks), ..search.go };
        self.start_clock(&search.control, &search.go, search.turn);
        if !search.go.infinite {
            search.hold = None;
        }
        self.search = Some(search);
    }
}
