//! Plays another USI engine.

use std::path::Path;
use std::time::{Duration, Instant};

use super::go::Go;
use super::process::Process;
use crate::search::MAX_PLY;
use crate::shogi::{Action, Game, Move, Outcome, Reason, Score};
use crate::support::text::excerpt;
use crate::support::{Error, Result, suggestion};

const TIME_TO_ANSWER_USI: Duration = Duration::from_secs(15);
/// Large nets and hash tables are slow to load.
const TIME_TO_GET_READY: Duration = Duration::from_secs(120);

/// What a player does, and what it thought on the way.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Answer {
    pub action: Action,
    pub score: Option<Score>,
    pub nodes: u64,
}

pub struct Client {
    process: Process,
    /// What the engine calls itself.
    pub name: String,
}

impl Client {
    /// Starts the engine, sets its options and waits until it is ready.
    pub fn start(command: &str, options: &[(String, String)]) -> Result<Self> {
        let refuse = |problem: String| Error::Failed(format!("the engine `{command}` {problem}"));
        // A path is taken whole, spaces and backslashes included.
        let words = if Path::new(command).is_file() {
            Ok(vec![command.into()])
        } else {
            shell_words::split(command)
        };
        let words = words.map_err(|cause| refuse(format!("is not a command: {cause}")))?;
        let (program, arguments) =
            words.split_first().ok_or_else(|| refuse("is empty; write usi:COMMAND".into()))?;
        let process = Process::start(program, arguments)
            .map_err(|cause| refuse(format!("cannot be started: {cause}; give its full path")))?;
        let mut client = Self { process, name: command.to_owned() };
        let mut last_words = String::new();
        let silent = |fault, awaited: &str, last_words: &str| {
            let what = if fault == Reason::Hang { "never sent" } else { "exited before" };
            refuse(format!(
                "{what} `{awaited}`; its last line was `{}`. Try it in a terminal",
                excerpt(last_words)
            ))
        };

        let mut known = vec!["USI_Hash".to_owned(), "USI_Ponder".to_owned()];
        let greeting = client.ask("usi", "usiok", TIME_TO_ANSWER_USI, |line| {
            line.clone_into(&mut last_words);
            let declared =
                line.strip_prefix("option name ").and_then(|rest| rest.split(" type ").next());
            known.extend(declared.map(str::to_owned));
        });
        greeting.map_err(|fault| silent(fault, "usiok", &last_words))?;
        for (name, value) in options {
            if !known.iter().any(|known| known.eq_ignore_ascii_case(name)) {
                return Err(refuse(format!(
                    "has no option `{name}`; {}",
                    suggestion(name, known.iter().map(String::as_str))
                )));
            }
            // An engine that has died is noticed just below.
            let _ = client.process.send(&format!("setoption name {name} value {value}"));
        }
        let mut complaint = None;
        let readiness = client.ask("isready", "readyok", TIME_TO_GET_READY, |line| {
            line.clone_into(&mut last_words);
            complaint =
                complaint.take().or(line.strip_prefix("info string error: ").map(str::to_owned));
        });
        readiness.map_err(|fault| silent(fault, "readyok", &last_words))?;
        // Keiko's engine carries on after a bad option, but its results would be another player's.
        complaint.map_or(Ok(client), |complaint| {
            Err(refuse(format!("refused its options: {complaint}")))
        })
    }

    /// Sends `command`, shows each line to `listen`, and returns what follows the word `awaited`.
    fn ask(
        &mut self,
        command: &str,
        awaited: &str,
        patience: Duration,
        mut listen: impl FnMut(&str),
    ) -> Result<String, Reason> {
        let deadline = Instant::now() + patience;
        self.process.send(command)?;
        loop {
            let line = self.process.receive(deadline)?;
            if let Some(rest) = line.trim_start().strip_prefix(awaited) {
                return Ok(rest.to_owned());
            } else if let Some(name) = line.strip_prefix("id name ") {
                self.name = excerpt(name);
            }
            listen(&line);
        }
    }

    pub fn new_game(&mut self) -> Result<(), Reason> {
        self.ask("isready", "readyok", TIME_TO_GET_READY, |_| {})?;
        self.process.send("usinewgame")
    }

    pub fn go(&mut self, game: &Game, go: &Go, patience: Duration) -> Result<Answer, Reason> {
        let mut answer = Answer { action: Action::Resign, score: None, nodes: 0 };
        let mut go = go.clone();
        // Debian's version reads each side's time from the other's field, and so loses on time.
        if self.name.starts_with("Fairy-Stockfish") {
            go.clocks = go.clocks.map(|clocks| [clocks[game.turn().to_index()]; 2]);
        }
        let command = format!("position {}\n{go}", game.to_usi());
        let reply =
            self.ask(&command, "bestmove", patience, |line| read_info(line, &mut answer))?;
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

fn read_info(line: &str, answer: &mut Answer) {
    let words: Vec<&str> =
        line.split_whitespace().take_while(|&word| word != "pv" && word != "string").collect();
    let after = |key: &str| words.iter().copied().skip_while(|&word| word != key).nth(1);
    if words.first() != Some(&"info") {
        return;
    }
    answer.nodes = after("nodes").and_then(|nodes| nodes.parse().ok()).unwrap_or(answer.nodes);
    if after("multipv").is_none_or(|rank| rank == "1") {
        let centipawns =
            after("cp").and_then(|value| value.parse().ok()).map(Score::from_centipawns);
        // The distance may be left out, leaving only its sign.
        let mate = after("mate").map(|plies| {
            let score = Score::mate_in(
                plies.trim_start_matches(['+', '-']).parse().unwrap_or(MAX_PLY).min(MAX_PLY),
            );
            if plies.starts_with('-') { -score } else { score }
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
    }
}
