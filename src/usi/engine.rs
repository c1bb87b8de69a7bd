//! The engine: reads commands on one thread and searches on another.

use std::fmt::Display;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::answers::{best_move, checkmate, info};
use super::go::Go;
use super::options::Options;
use super::problem;
use crate::eval::{self, Evaluator};
use crate::mate::{Budget, Predictor, Rule, Solution, Solver};
use crate::model::{DEFAULT_MODEL, Model};
use crate::search::{Clock, Control, DEFAULT_CONTEMPT, Limits, Progress, STACK_BYTES, Searcher};
use crate::shogi::{Color, Game, setup};
use crate::support::text::{self, Lines, excerpt};
use crate::support::{Error, Result};

/// What a `go` without any limit thinks for.
const DEFAULT_TIME: Duration = Duration::from_secs(1);
/// How long a search may go on after the input has ended, as it does when commands are piped in.
const GRACE_AT_END_OF_INPUT: Duration = Duration::from_secs(2);

/// Speaks USI until `quit` or the end of `input`.
pub fn serve(input: impl Read + Send, output: impl Write + Send + 'static) {
    let mut engine = Engine {
        output: Output(Arc::new(Mutex::new(output))),
        options: Options::default(),
        applied: None,
        evaluator: None,
        predictor: Predictor::built_in(),
        searcher: None,
        game: Some(Game::new(&setup::START)),
        search: None,
    };
    for line in Lines::new(input).into_iter().flatten().map_while(Result::ok) {
        match line.bytes.as_deref().map(text::decode).as_deref().map(str::trim) {
            Some("quit") => return engine.stop(),
            Some(command) => engine.obey(command),
            None => engine.output.complain(format!("a line {}", text::too_long())),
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

#[derive(Clone)]
struct Output(Arc<Mutex<dyn Write + Send>>);

impl Output {
    fn say(&self, line: impl Display) {
        if let Ok(mut output) = self.0.lock() {
            // A GUI that has gone also closes our input, which ends the loop.
            let _ = output.write_all(format!("{line}\n").as_bytes()).and_then(|()| output.flush());
        }
    }

    fn complain(&self, problem: impl Display) {
        self.say(format_args!("info string error: {}", problem.to_string().replace('\n', " ")));
    }
}

struct Search {
    thread: JoinHandle<Option<Searcher>>,
    control: Arc<Control>,
    /// `bestmove` is withheld until this is dropped.
    hold: Option<mpsc::Sender<()>>,
    go: Go,
    turn: Color,
}

impl Search {
    fn will_answer(&self) -> bool {
        self.hold.is_none() && !self.thread.is_finished()
    }
}

struct Engine {
    output: Output,
    options: Options,
    /// The options that `evaluator` and `searcher` were made under.
    applied: Option<Options>,
    evaluator: Option<Box<dyn Evaluator>>,
    predictor: Arc<Predictor>,
    /// Away while a search runs.
    searcher: Option<Searcher>,
    /// `None` after a bad `position`.
    game: Option<Game>,
    search: Option<Search>,
}

impl Engine {
    fn obey(&mut self, line: &str) {
        let (command, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        match command {
            "" => {}
            "usi" => {
                self.output.say(concat!("id name Keiko ", env!("CARGO_PKG_VERSION")));
                self.output.say("id author the Keiko developers");
                Options::declarations().iter().for_each(|line| self.output.say(line));
                self.output.say("usiok");
            }
            "setoption" => self
                .options
                .set(rest.trim())
                .unwrap_or_else(|problem| self.output.complain(problem)),
            "isready" => {
                if self.search.as_ref().is_none_or(|search| search.thread.is_finished()) {
                    self.prepare();
                }
                self.output.say("readyok");
            }
            "usinewgame" => {
                self.stop();
                self.searcher.iter_mut().for_each(Searcher::clear);
            }
            "position" => {
                let game = Game::from_usi(rest)
                    .inspect_err(|problem| self.output.complain(format!("position: {problem}")));
                self.game = game.ok();
            }
            "go" if let Some(time) = rest.trim_start().strip_prefix("mate") => {
                self.go_mate(time.trim())
            }
            "go" => self.go(Go::parse(rest, |problem| self.output.complain(problem))),
            "ponderhit" => {
                self.ponder_hit(&Go::parse(rest, |problem| self.output.complain(problem)))
            }
            "stop" | "gameover" => self.stop(),
            _ => self.output.complain(format!("`{}` is not a USI command", excerpt(command))),
        }
    }

    /// Ends any search, after its `bestmove`.
    fn stop(&mut self) {
        if let Some(search) = self.search.take() {
            search.control.stop();
            drop(search.hold);
            self.searcher = search.thread.join().ok().flatten();
        }
    }

    /// Brings the net and the searcher in line with the options. What fails stays as it was.
    fn prepare(&mut self) {
        self.stop();
        let (new, old) = (self.options.clone(), self.applied.take());
        if old
            .as_ref()
            .is_none_or(|old| (&old.eval_file, old.fv_scale) != (&new.eval_file, new.fv_scale))
        {
            match load(&new, &self.output) {
                Ok(evaluator) => (self.evaluator, self.searcher) = (Some(evaluator), None),
                Err(problem) => {
                    let kept = old.clone().unwrap_or_default();
                    self.output
                        .complain(format!("{problem}. Playing with {} instead", kept.eval_file));
                    (self.options.eval_file, self.options.fv_scale) =
                        (kept.eval_file, kept.fv_scale);
                }
            }
        }
        if old.as_ref().is_none_or(|old| old.mate_predictor != new.mate_predictor) {
            match Predictor::open(Path::new(&new.mate_predictor)) {
                Ok(predictor) => self.predictor = predictor,
                Err(problem) => {
                    self.options.mate_predictor = old.clone().unwrap_or_default().mate_predictor;
                    self.output.complain(format!(
                        "{problem}. Using {} instead",
                        self.options.mate_predictor
                    ));
                }
            }
        }
        let evaluator = self
            .evaluator
            .get_or_insert_with(|| eval::open(Path::new(DEFAULT_MODEL)).expect("built in"));
        if self.searcher.is_none()
            || old.is_none_or(|old| {
                (old.threads, old.hash_megabytes) != (new.threads, new.hash_megabytes)
            })
        {
            self.searcher = None;
            let with_hash = |megabytes: u64| {
                Searcher::new(evaluator.as_ref(), (megabytes as usize) << 20, new.threads as usize)
            };
            let searcher =
                with_hash(new.hash_megabytes).inspect_err(|problem| self.output.complain(problem));
            self.searcher = searcher.or_else(|_| with_hash(Options::default().hash_megabytes)).ok();
        }
        self.searcher
            .iter_mut()
            .for_each(|searcher| searcher.set_mate_search(new.mate_search, &self.predictor));
        self.applied = Some(self.options.clone());
    }

    fn go(&mut self, mut go: Go) {
        let control = Arc::new(Control::new());
        let turn = self.game.as_ref().map_or(Color::BLACK, Game::turn);
        go.nodes =
            go.nodes.or(Some(self.options.nodes_limit).filter(|&nodes| nodes > 0 && !go.infinite));
        if !go.ponder {
            self.start_clock(&control, &go, turn);
        }
        self.prepare();
        let game = self.game.clone();
        if game.is_none() {
            self.output.complain("go: the last position was refused");
        }
        let hash_bytes = (self.options.hash_megabytes as usize) << 20;
        let (nodes, depth, moves) = (go.nodes, go.depth, go.moves.clone());
        let limits = Limits {
            nodes,
            depth,
            moves,
            extra_lines: self.options.lines as usize - 1,
            contempt: DEFAULT_CONTEMPT,
        };
        let (hold, released) = mpsc::channel();
        let hold = (go.ponder || go.infinite).then_some(hold);
        let (output, mut searcher, own_control) =
            (self.output.clone(), self.searcher.take(), Arc::clone(&control));
        let think = move || {
            let mut report =
                |progress: &Progress| output.say(info(progress, own_control.elapsed()));
            let verdict = (searcher.as_mut().zip(game)).map(|(searcher, game)| {
                if setup::require_kings(game.start()).is_ok() {
                    return searcher.search_under(
                        game.position(),
                        &limits,
                        &own_control,
                        &mut report,
                    );
                }
                let verdict = problem::solve(&game, hash_bytes, &limits, &own_control);
                output.say(problem::info(&verdict, own_control.elapsed()));
                verdict
            });
            let _ = released.recv();
            output.say(best_move(verdict));
            searcher
        };
        match thread::Builder::new().stack_size(STACK_BYTES).spawn(think) {
            Ok(thread) => self.search = Some(Search { thread, control, hold, go, turn }),
            Err(cause) => {
                self.output.complain(format!("cannot start the search: {cause}"));
                self.output.say(best_move(None));
            }
        }
    }

    /// Takes milliseconds, or `infinite`.
    fn go_mate(&mut self, time: &str) {
        let control = Arc::new(Control::new());
        let go = match time {
            "" | "infinite" => Go { infinite: true, ..Go::default() },
            _ => Go::parse(&format!("movetime {time}"), |problem| {
                self.output.complain(problem.replace("movetime", "mate"))
            }),
        };
        self.start_clock(&control, &go, Color::BLACK);
        self.stop();
        let Some(game) = self.game.clone() else {
            self.output.complain("go: the last position was refused");
            return self.output.say(checkmate(&Solution::Unknown));
        };
        let mut solver =
            Solver::new(Rule::default(), (self.options.hash_megabytes as usize) << 20, None);
        let (output, searcher, own_control) =
            (self.output.clone(), self.searcher.take(), Arc::clone(&control));
        let think = move || {
            let solution = solver.solve(
                game.position(),
                Budget { nodes: u64::MAX, must_stop: &|| own_control.must_stop() },
            );
            output.say(format_args!(
                "info nodes {} time {}",
                solver.nodes,
                own_control.elapsed().as_millis()
            ));
            output.say(checkmate(&solution));
            searcher
        };
        match thread::Builder::new().spawn(think) {
            Ok(thread) => {
                self.search = Some(Search { thread, control, hold: None, go, turn: Color::BLACK })
            }
            Err(cause) => {
                self.output.complain(format!("cannot start the search: {cause}"));
                self.output.say(checkmate(&Solution::Unknown));
            }
        }
    }

    fn start_clock(&self, control: &Control, go: &Go, turn: Color) {
        let is_limited = go.nodes.is_some() || go.depth.is_some();
        let clock = match go.clocks.map(|clocks| clocks[turn.to_index()]) {
            _ if go.infinite => return,
            // A GUI has no way to send no clock, so it sends an empty one.
            clock if is_limited && clock.is_none_or(|clock| clock.available().is_zero()) => return,
            clock => clock.unwrap_or(Clock { byoyomi: DEFAULT_TIME, ..Clock::default() }),
        };
        control
            .start_clock(clock.budget(Duration::from_millis(self.options.overhead_milliseconds)));
    }

    fn ponder_hit(&mut self, times: &Go) {
        let Some(mut search) = self.search.take_if(|search| search.go.ponder) else {
            return self.output.complain("ponderhit: the engine is not pondering");
        };
        search.go = Go { ponder: false, clocks: times.clocks.or(search.go.clocks), ..search.go };
        self.start_clock(&search.control, &search.go, search.turn);
        search.hold = search.hold.filter(|_| search.go.infinite);
        self.search = Some(search);
    }
}

fn load(options: &Options, output: &Output) -> Result<Box<dyn Evaluator>> {
    let name = Path::new(&options.eval_file);
    let mut model = Model::open(name)?;
    match (&mut model, options.fv_scale) {
        (_, 0) => {}
        (Model::Quantized(net), scale) => net.fv_scale = scale as i32,
        _ => output.say("info string FV_SCALE has no effect, since EvalFile is no nn.bin"),
    }
    eval::evaluator(&model).map_err(|problem| Error::file(name, problem))
}
