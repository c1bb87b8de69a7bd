//! Plays another USI engine.

use std::time::{Duration, Instant};

use super::command::EngineCommand;
use super::declared::Declared;
use super::go::Go;
use super::process::Process;
use crate::search::MAX_PLY;
use crate::shogi::{Action, Game, Move, Outcome, Reason, Score};
use crate::support::text::excerpt;
use crate::support::{Error, Result, suggestion};

const TIME_TO_ANSWER_USI: Duration = Duration::from_secs(15);
/// Large nets and hash tables are slow to load.
const TIME_TO_GET_READY: Duration = Duration::from_secs(120);
/// Tree search with a large net makes about a thousand nodes a second on a CPU.
const TIME_PER_NODE: Duration = Duration::from_millis(1);
const TIME_PER_PLY_OF_DEPTH: Duration = Duration::from_secs(10);
/// An engine that keeps writing lines may take this many times as long, where there is no clock.
const PATIENCE_WITH_SIGNS_OF_LIFE: u32 = 30;

/// What a player does, and what it thought on the way.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Answer {
    pub action: Action,
    pub score: Option<Score>,
    pub nodes: u64,
}

/// How other engines are treated.
#[derive(Clone, Copy, Debug)]
pub struct Handling {
    /// How long past its time an engine may stay silent.
    pub hang_timeout: Duration,
    /// Leaves alone the options that [would make a match unfair](Declared::fair_value).
    pub keeps_own_defaults: bool,
}

impl Default for Handling {
    fn default() -> Self {
        Self { hang_timeout: Duration::from_secs(10), keeps_own_defaults: false }
    }
}

/// All that it takes to start an engine.
#[derive(Clone, Debug)]
pub struct EngineConfig {
    pub command: String,
    pub options: Vec<(String, String)>,
    pub handling: Handling,
}

pub struct Client {
    process: Process,
    hang_timeout: Duration,
    /// What the engine calls itself.
    pub name: String,
    /// As `NAME=VALUE`: what was set beside the user's options.
    pub fair_options: Vec<String>,
    last_line: String,
}

/// How long to wait for an answer.
#[derive(Clone, Copy)]
enum Wait {
    /// Whatever the engine writes meanwhile.
    Fixed(Duration),
    /// Counted again from each line that it writes.
    SinceLastLine(Duration),
}

impl Client {
    /// Starts the engine, sets its options and waits until it is ready.
    pub fn start(config: &EngineConfig) -> Result<Self> {
        Self::try_start(config)
            .map_err(|problem| Error::Failed(format!("the engine `{}` {problem}", config.command)))
    }

    fn try_start(
        EngineConfig { command, options, handling }: &EngineConfig,
    ) -> Result<Self, String> {
        let unstartable = |cause| format!("cannot be started: {cause}; give its full path");
        let name = command.clone();
        let command =
            EngineCommand::parse(command, &std::env::current_dir().map_err(unstartable)?)?;
        let mut client = Self {
            process: Process::start(&command).map_err(unstartable)?,
            hang_timeout: handling.hang_timeout,
            name,
            fair_options: Vec::new(),
            last_line: String::new(),
        };
        let mut declared = Vec::new();
        let greeting = client.ask("usi", "usiok", Wait::Fixed(TIME_TO_ANSWER_USI), |line| {
            declared.extend(Declared::parse(line))
        });
        greeting.map_err(|fault| client.explain(fault, "usiok"))?;

        for option in declared.iter().filter(|_| !handling.keeps_own_defaults) {
            if let Some(value) = option.fair_value(options) {
                client.set_option(&option.name, &value);
                client.fair_options.push(format!("{}={value}", option.name));
            }
        }
        // GUIs send these two whether they are declared or not.
        let known =
            || declared.iter().map(|option| option.name.as_str()).chain(["USI_Hash", "USI_Ponder"]);
        for (name, value) in options {
            if !known().any(|known| known.eq_ignore_ascii_case(name)) {
                return Err(format!("has no option `{name}`; {}", suggestion(name, known())));
            }
            let takes_text = declared
                .iter()
                .any(|option| option.takes_text && option.name.eq_ignore_ascii_case(name));
            client.set_option(name, &if takes_text { command.value(value) } else { value.clone() });
        }

        let mut complaint = None;
        let readiness = client.get_ready(|line| {
            complaint =
                complaint.take().or(line.strip_prefix("info string error: ").map(str::to_owned));
        });
        readiness.map_err(|fault| client.explain(fault, "readyok"))?;
        // Keiko's engine carries on after a bad option, but its results would be another player's.
        complaint.map_or(Ok(client), |complaint| Err(format!("refused its options: {complaint}")))
    }

    fn set_option(&mut self, name: &str, value: &str) {
        // An engine that has died is noticed at the next answer that it owes.
        let _ = self.process.send(&format!("setoption name {name} value {value}"));
    }

    /// Why the word `awaited` did not come.
    fn explain(&self, fault: Reason, awaited: &str) -> String {
        let (what, cure) = match fault {
            Reason::Hang => ("never sent", ", or raise --hang-timeout"),
            _ => ("exited before", ""),
        };
        format!("{what} `{awaited}`; {}. Try it in a terminal{cure}", self.last_words())
    }

    /// For a message about a crash or a hang.
    pub fn last_words(&self) -> String {
        match self.process.error_output() {
            Some(text) => format!("its standard error ends with `{text}`"),
            None => format!("its last line was `{}`", excerpt(&self.last_line)),
        }
    }

    /// Sends `command`, shows each line to `listen`, and returns what follows the word `awaited`.
    fn ask(
        &mut self,
        command: &str,
        awaited: &str,
        wait: Wait,
        mut listen: impl FnMut(&str),
    ) -> Result<String, Reason> {
        let (silence, longest) = match wait {
            Wait::Fixed(time) => (time, time),
            Wait::SinceLastLine(time) => (time, time * PATIENCE_WITH_SIGNS_OF_LIFE),
        };
        let last_deadline = Instant::now() + longest + self.hang_timeout;
        self.process.send(command)?;
        loop {
            let line = self
                .process
                .receive(last_deadline.min(Instant::now() + silence + self.hang_timeout))?;
            if let Some(rest) = line.trim_start().strip_prefix(awaited) {
                return Ok(rest.to_owned());
            } else if let Some(name) = line.strip_prefix("id name ") {
                self.name = excerpt(name);
            }
            listen(&line);
            if !line.is_empty() {
                self.last_line = line;
            }
        }
    }

    fn get_ready(&mut self, listen: impl FnMut(&str)) -> Result<(), Reason> {
        self.ask("isready", "readyok", Wait::SinceLastLine(TIME_TO_GET_READY), listen).map(drop)
    }

    pub fn new_game(&mut self) -> Result<(), Reason> {
        self.get_ready(|_| {})?;
        self.new_position()
    }

    /// Announces an unrelated position without `isready`, at which engines clear gigabytes and sleep.
    pub fn new_position(&mut self) -> Result<(), Reason> {
        self.process.send("usinewgame")
    }

    pub fn go(&mut self, game: &Game, go: &Go) -> Result<Answer, Reason> {
        let wait = match (go.clocks, go.nodes) {
            (Some(clocks), _) => Wait::Fixed(clocks[game.turn().to_index()].available()),
            (None, Some(nodes)) => {
                Wait::SinceLastLine(TIME_PER_NODE * nodes.try_into().unwrap_or(u32::MAX))
            }
            (None, None) => Wait::SinceLastLine(TIME_PER_PLY_OF_DEPTH * go.depth.unwrap_or(1)),
        };
        let mut answer = Answer { action: Action::Resign, score: None, nodes: 0 };
        let mut go = go.clone();
        // Debian's version reads each side's time from the other's field, and so loses on time.
        if self.name.starts_with("Fairy-Stockfish") {
            go.clocks = go.clocks.map(|clocks| [clocks[game.turn().to_index()]; 2]);
        }
        let command = format!("position {}\n{go}", game.to_usi());
        let reply = self.ask(&command, "bestmove", wait, |line| read_info(line, &mut answer))?;
        answer.action = match reply.split_whitespace().next() {
            Some("resign") => Action::Resign,
            Some("win") => Action::Declare,
            word => Action::Move(word.and_then(Move::from_usi).ok_or(Reason::IllegalMove)?),
        };
        Ok(answer)
    }

    pub fn game_over(&mut self, outcome: Outcome) -> Result<(), Reason> {
        self.process.send(match outcome {
            Outcome::Win => "gameover win",
            Outcome::Draw => "gameover draw",
            Outcome::Loss => "gameover lose",
        })
    }
}

/// Keeps the latest exact score of the best line.
pub fn read_info(line: &str, answer: &mut Answer) {
    let words: Vec<&str> =
        line.split_whitespace().take_while(|&word| word != "pv" && word != "string").collect();
    let after = |key: &str| words.iter().copied().skip_while(|&word| word != key).nth(1);
    if words.first() != Some(&"info") {
        return;
    }
    answer.nodes = after("nodes").and_then(|nodes| nodes.parse().ok()).unwrap_or(answer.nodes);
    let is_bound = words.contains(&"lowerbound") || words.contains(&"upperbound");
    if !is_bound && after("multipv").is_none_or(|rank| rank == "1") {
        let centipawns =
            after("cp").and_then(|value| value.parse().ok()).map(Score::from_centipawns);
        // The distance may be left out, leaving only its sign.
        let mate = after("mate").map(|plies| {
            let distance =
                plies.trim_start_matches(['+', '-']).parse().unwrap_or(MAX_PLY).min(MAX_PLY);
            // Nobody has won on their own turn, so a mate in 0 is a loss.
            let is_lost = plies.starts_with('-') || distance == 0;
            if is_lost { Score::mated_in(distance) } else { Score::mate_in(distance) }
        });
        answer.score = mate.or(centipawns).or(answer.score);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_come_from_the_best_line_in_our_unit() {
        let score = |lines: &[&str]| {
            let mut answer = Answer { action: Action::Resign, score: None, nodes: 0 };
            lines.iter().for_each(|line| read_info(line, &mut answer));
            answer.score
        };
        assert_eq!(
            score(&["info multipv 1 score cp -200 pv 7g7f", "info multipv 2 score cp -900"]),
            Some(Score(-180))
        );
        assert_eq!(
            score(&["info score mate -4", "info string score cp 5"]),
            Some(Score::mated_in(4))
        );
        assert_eq!(score(&["info score mate +"]), Some(Score::mate_in(MAX_PLY)));
        assert_eq!(score(&["info score mate 0"]), Some(Score::mated_in(0)));
        assert_eq!(score(&["info score cp 100", "info score cp -500 upperbound"]), Some(Score(90)));
        assert_eq!(score(&["info score cp 500 lowerbound"]), None);
    }
}
