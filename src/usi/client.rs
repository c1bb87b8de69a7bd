//! Plays another USI engine.

use std::fmt::Display;
use std::time::{Duration, Instant};

use super::command::EngineCommand;
use super::declared::DeclaredOption;
use super::go::Go;
use super::process::Process;
use crate::search::MAX_PLY;
use crate::shogi::{Action, Game, Move, Outcome, Reason, Score};
use crate::support::text::{TextEncoding, excerpt};
use crate::support::{Error, Hint, Result, suggestion};

const TIME_TO_ANSWER_USI: Duration = Duration::from_secs(15);
/// How long `isready` may take. Large nets and hash tables are slow to load.
const TIME_TO_GET_READY: Duration = Duration::from_secs(120);
/// The time allowed for a node. Tree search with a large net makes about a thousand nodes a second
/// on a CPU.
const TIME_PER_NODE: Duration = Duration::from_millis(1);
const TIME_PER_PLY_OF_DEPTH: Duration = Duration::from_secs(10);
/// An engine that keeps writing lines may take this many times as long, where there is no clock.
const TIMEOUT_FACTOR_WITH_OUTPUT: u32 = 30;

/// A player's action, with the score and the node count of its search.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Answer {
    pub action: Action,
    pub score: Option<Score>,
    pub nodes: u64,
}

/// How other engines are treated.
#[derive(Clone, Copy, Debug)]
pub struct EngineHandling {
    /// How long past its time an engine may stay silent.
    pub hang_timeout: Duration,
    /// Whether to leave alone the options that [would make a match unfair](DeclaredOption::fair_value).
    pub keeps_own_defaults: bool,
    /// The encoding of what an engine is sent, which matters for the paths in its options.
    pub encoding: TextEncoding,
}

impl Default for EngineHandling {
    fn default() -> Self {
        Self {
            hang_timeout: Duration::from_secs(10),
            keeps_own_defaults: false,
            encoding: TextEncoding::OF_ENGINES,
        }
    }
}

/// All that it takes to start an engine.
#[derive(Clone, Debug)]
pub struct EngineConfig {
    pub command: String,
    pub options: Vec<(String, String)>,
    pub handling: EngineHandling,
}

impl EngineConfig {
    fn error(&self, problem: impl Display) -> Error {
        Error::Failed(format!("the engine `{}` {problem}", self.command))
    }
}

/// A running engine.
pub struct Client {
    process: Process,
    hang_timeout: Duration,
    /// What the engine calls itself.
    pub name: String,
    /// The options that were set beside the user's, as `NAME=VALUE`.
    pub fair_options: Vec<String>,
    pub declared: Vec<DeclaredOption>,
    last_line: String,
}

/// How long to wait for an answer.
#[derive(Clone, Copy)]
enum Wait {
    /// This long, whatever the engine writes meanwhile.
    Fixed(Duration),
    /// This long, counted again from each line that the engine writes.
    SinceLastLine(Duration),
}

impl Client {
    /// Starts the engine, sets its options and waits until it is ready.
    pub fn start(config: &EngineConfig) -> Result<Self> {
        let cannot_start =
            |cause| config.error(format!("cannot be started: {cause}; give its full path"));
        let folder = std::env::current_dir().map_err(cannot_start)?;
        let command = EngineCommand::parse(&config.command, &folder)
            .map_err(|problem| config.error(problem))?;
        let mut client = Self {
            process: Process::start(&command, config.handling.encoding).map_err(cannot_start)?,
            hang_timeout: config.handling.hang_timeout,
            name: config.command.clone(),
            fair_options: Vec::new(),
            declared: Vec::new(),
            last_line: String::new(),
        };

        let mut declared = Vec::new();
        client
            .ask("usi", "usiok", Wait::Fixed(TIME_TO_ANSWER_USI), |line| {
                declared.extend(DeclaredOption::parse(line))
            })
            .map_err(|fault| client.no_answer_error(config, fault, "usiok"))?;
        if !config.handling.keeps_own_defaults {
            client.set_fair_options(&declared, &config.options);
        }
        client.set_user_options(config, &declared, &command)?;
        client.declared = declared;

        let mut refusal = None;
        client
            .get_ready(|line| {
                if refusal.is_none() {
                    refusal = line.strip_prefix("info string error: ").map(str::to_owned);
                }
            })
            .map_err(|fault| client.no_answer_error(config, fault, "readyok"))?;
        // Keiko's engine carries on after a bad option, but its results would be another player's.
        if let Some(refusal) = refusal {
            return Err(config.error(format!("refused its options: {refusal}")));
        }
        Ok(client)
    }

    fn set_fair_options(&mut self, declared: &[DeclaredOption], chosen: &[(String, String)]) {
        for option in declared {
            if let Some(value) = option.fair_value(chosen) {
                self.set_option(&option.name, &value);
                self.fair_options.push(format!("{}={value}", option.name));
            }
        }
    }

    fn set_user_options(
        &mut self,
        config: &EngineConfig,
        declared: &[DeclaredOption],
        command: &EngineCommand,
    ) -> Result<()> {
        // GUIs send these two whether they are declared or not.
        let known =
            || declared.iter().map(|option| option.name.as_str()).chain(["USI_Hash", "USI_Ponder"]);
        for (name, value) in &config.options {
            if !known().any(|known| known.eq_ignore_ascii_case(name)) {
                let hint = suggestion(name, known());
                return Err(config.error(format!("has no option `{name}`; {hint}")));
            }
            let takes_text = declared
                .iter()
                .any(|option| option.takes_text && option.name.eq_ignore_ascii_case(name));
            let value = if takes_text { command.value(value) } else { value.clone() };
            self.set_option(name, &value);
        }
        Ok(())
    }

    fn set_option(&mut self, name: &str, value: &str) {
        // An engine that has died is noticed at the next answer that it owes.
        let _ = self.process.send(&format!("setoption name {name} value {value}"));
    }

    /// The error for an engine that crashed or hung before it sent the word `awaited`.
    fn no_answer_error(&self, config: &EngineConfig, fault: Reason, awaited: &str) -> Error {
        let details = format!("`{awaited}`; {}. Try it in a terminal", self.last_output());
        match fault {
            Reason::Hang => {
                config.error(format!("never sent {details}")).or_hint(Hint::LongerTimeout)
            }
            _ => config.error(format!("exited before {details}")),
        }
    }

    /// Describes the engine's last output, for a message about a crash or a hang.
    pub fn last_output(&self) -> String {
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
        let (max_silence, max_total) = match wait {
            Wait::Fixed(time) => (time, time),
            Wait::SinceLastLine(time) => (time, time * TIMEOUT_FACTOR_WITH_OUTPUT),
        };
        let final_deadline = Instant::now() + max_total + self.hang_timeout;
        self.process.send(command)?;
        loop {
            let line_deadline = Instant::now() + max_silence + self.hang_timeout;
            let line = self.process.receive(line_deadline.min(final_deadline))?;
            if let Some(rest) = line.trim_start().strip_prefix(awaited) {
                return Ok(rest.to_owned());
            }
            if let Some(name) = line.strip_prefix("id name ") {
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

    /// Announces an unrelated position without `isready`, at which engines clear gigabytes and
    /// sleep.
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

/// Updates `answer` from an `info` line: the node count, and any exact score of the best line.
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
        answer.score = after("mate").map(mate_score).or(centipawns).or(answer.score);
    }
}

/// Reads what follows `score mate`. The distance may be left out, leaving only its sign.
fn mate_score(plies: &str) -> Score {
    let distance = plies.trim_start_matches(['+', '-']).parse().unwrap_or(MAX_PLY).min(MAX_PLY);
    // Nobody has won on their own turn, so a mate in 0 is a loss.
    let is_lost = plies.starts_with('-') || distance == 0;
    if is_lost { Score::mated_in(distance) } else { Score::mate_in(distance) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_come_from_the_best_line_in_our_unit() {
        let score = |lines: &[&str]| {
            let mut answer = Answer { action: Action::Resign, score: None, nodes: 0 };
            for line in lines {
                read_info(line, &mut answer);
            }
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
