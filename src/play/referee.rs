//! The one game loop.

use std::time::{Duration, Instant};

use rand::RngExt;
use rand::seq::IndexedRandom;
use tracing::warn;

use super::player::Player;
use super::{Clock, PlayerSpec};
use crate::data::{GameRecord, Ply};
use crate::shogi::{Action, Color, Ending, Game, Outcome, Reason, Score, legal_moves};
use crate::support::random::{self, Random};
use crate::support::statistics::per_second;
use crate::support::{ProgressMonitor, Result};

/// How games are adjudicated, beyond the rules of shogi.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Rules {
    /// A game that reaches this many moves after its opening is drawn. The default is 320.
    pub max_moves: usize,
    /// A player whose own score is this far below zero resigns. By default, none does.
    pub resign_score: Option<u32>,
    /// How far a move may overrun its time, since pipes and schedulers take some. The default is
    /// 100 ms.
    pub time_margin: Duration,
    /// The probability that a random move is played in place of the chosen one.
    pub(crate) random_moves: f64,
    /// If set, only this player's moves are samples.
    pub(crate) sampled_player: Option<usize>,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            max_moves: 320,
            resign_score: None,
            time_margin: Duration::from_millis(100),
            random_moves: 0.0,
            sampled_player: None,
        }
    }
}

impl Rules {
    fn must_resign(&self, score: Score) -> bool {
        self.resign_score.is_some_and(|threshold| i64::from(-score.0) >= threshold.into())
    }
}

/// A finished game.
pub struct PlayedGame {
    pub record: GameRecord,
    /// The colour of the first player.
    pub first: Color,
    /// What each player spent.
    pub move_stats: [MoveStats; 2],
}

/// What a player has spent on its moves.
#[derive(Clone, Copy, Debug, Default)]
pub struct MoveStats {
    pub moves: u64,
    pub nodes: u64,
    pub time: Duration,
}

impl MoveStats {
    pub fn nodes_per_second(self) -> u64 {
        per_second(self.nodes, self.time.as_secs_f64()) as u64
    }

    pub fn milliseconds_per_move(self) -> f64 {
        1000.0 * self.time.as_secs_f64() / self.moves.max(1) as f64
    }
}

impl std::ops::AddAssign for MoveStats {
    fn add_assign(&mut self, more: Self) {
        self.moves += more.moves;
        // An engine may claim any number.
        self.nodes = self.nodes.saturating_add(more.nodes);
        self.time += more.time;
    }
}

/// A game in progress.
struct GameState {
    game: Game,
    record: GameRecord,
    /// The index of the player of each colour.
    player_of: [usize; 2],
    /// The clock of each colour.
    clocks: [Clock; 2],
    /// What each player has spent.
    move_stats: [MoveStats; 2],
    random: Random,
}

/// Plays games, one at a time, between its own instances of the players.
pub struct Referee<'a> {
    specs: &'a [PlayerSpec],
    players: Vec<Box<dyn Player>>,
    rules: Rules,
}

impl<'a> Referee<'a> {
    /// Starts one or two players. A single player takes both sides.
    pub fn new(specs: &'a [PlayerSpec], rules: Rules) -> Result<Self> {
        let players = specs.iter().map(PlayerSpec::start).collect::<Result<_>>()?;
        Ok(Self { specs, players, rules })
    }

    /// Plays game number `index` of the series with this `seed`. The players take turns at Black.
    pub fn play_nth(
        &mut self,
        index: u64,
        opening: Game,
        seed: u64,
        monitor: &dyn ProgressMonitor,
    ) -> Result<PlayedGame> {
        let first = if index.is_multiple_of(2) { Color::BLACK } else { Color::WHITE };
        self.play(opening, first, random::derive(seed, "game", index), monitor)
    }

    /// Plays on from `opening`, with the first player as the colour `first`.
    fn play(
        &mut self,
        opening: Game,
        first: Color,
        seed: u64,
        monitor: &dyn ProgressMonitor,
    ) -> Result<PlayedGame> {
        for (index, player) in self.players.iter_mut().enumerate() {
            let started = player.new_game(random::derive(seed, "player", index as u64));
            // An interruption kills outside engines, so it is the better explanation of a failure.
            monitor.check_interrupt()?;
            started?;
        }
        let move_limit = opening.moves().len() + self.rules.max_moves;
        let mut state = self.set_up(opening, first, seed);
        let ending = loop {
            if let Some(ending) = state.game.ending(move_limit) {
                break ending;
            }
            if let Some(ending) = self.play_turn(&mut state, monitor)? {
                break ending;
            }
        };
        for (player, side) in self.players.iter_mut().zip([first, first.flip()]) {
            player.game_over(Outcome::of(ending.winner, side));
        }
        state.record.ending = ending;
        Ok(PlayedGame { record: state.record, first, move_stats: state.move_stats })
    }

    fn set_up(&self, opening: Game, first: Color, seed: u64) -> GameState {
        let player_of = [Color::BLACK, Color::WHITE]
            .map(|side| usize::from(side != first) % self.players.len());
        let mut record = GameRecord::of(&opening, Ending::UNFINISHED);
        record.names = player_of.map(|player| self.specs[player].name.clone());
        for ply in &mut record.plies {
            ply.is_sample = false;
        }
        GameState {
            game: opening,
            record,
            player_of,
            clocks: player_of.map(|player| self.specs[player].limit.clock().unwrap_or_default()),
            move_stats: Default::default(),
            random: random::stream(seed, "random moves", 0),
        }
    }

    /// Asks the side to move for its move, and plays it. Returns the ending if the player declares,
    /// resigns or commits a fault instead.
    fn play_turn(
        &mut self,
        state: &mut GameState,
        monitor: &dyn ProgressMonitor,
    ) -> Result<Option<Ending>> {
        let turn = state.game.turn();
        let loss = |reason| Ok(Some(Ending::loss(turn, reason)));
        let player = state.player_of[turn.to_index()];
        let go = self.specs[player].limit.go(state.clocks, turn);
        let start = Instant::now();
        let answer = self.players[player].choose(&state.game, &go);
        let spent = start.elapsed();
        // An interruption kills outside engines, which is no fault of theirs.
        monitor.check_interrupt()?;
        let answer = match answer {
            Ok(answer) => answer,
            Err(fault) => {
                if let Some(output) = self.players[player].take_last_output() {
                    warn!("{} loses a game by a {fault}; {output}", self.specs[player].name);
                }
                return loss(fault);
            }
        };

        state.move_stats[player] += MoveStats { moves: 1, nodes: answer.nodes, time: spent };
        if go.clocks.is_some() {
            let clock = &mut state.clocks[turn.to_index()];
            if spent > clock.available() + self.rules.time_margin {
                return loss(Reason::TimeLoss);
            }
            clock.remaining = (clock.remaining + clock.increment).saturating_sub(spent);
        }

        let must_resign = answer.score.is_some_and(|score| self.rules.must_resign(score));
        let mv = match answer.action {
            Action::Move(mv) if !must_resign => mv,
            Action::Move(_) | Action::Resign => return loss(Reason::Resignation),
            Action::Declare if state.game.can_declare() => {
                return Ok(Some(Ending::win(turn, Reason::Declaration)));
            }
            Action::Declare => return loss(Reason::IllegalMove),
        };
        let ply = if state.random.random_bool(self.rules.random_moves) {
            random_ply(&state.game, &mut state.random)
        } else {
            let is_sample = self.rules.sampled_player.is_none_or(|sampled| sampled == player);
            Ply { mv, score: answer.score, is_sample }
        };
        if state.game.play(ply.mv).is_err() {
            return loss(Reason::IllegalMove);
        }
        state.record.plies.push(ply);
        Ok(None)
    }
}

fn random_ply(game: &Game, random: &mut Random) -> Ply {
    let moves = legal_moves(game.position());
    let mv = moves.choose(random).expect("the game goes on");
    Ply { mv: mv.to_move(), score: None, is_sample: false }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::{Record, testing};
    use crate::play::Limit;
    use crate::shogi::Move;
    use crate::support::Silent;
    use crate::usi::{Answer, Go};

    /// A player that repeats a list of moves.
    struct Scripted(std::iter::Cycle<std::str::Split<'static, char>>);

    impl Player for Scripted {
        fn new_game(&mut self, _: u64) -> Result<()> {
            Ok(())
        }

        fn choose(&mut self, _: &Game, _: &Go) -> Result<Answer, Reason> {
            let action = match self.0.next().unwrap() {
                "win" => Action::Declare,
                "crash" => return Err(Reason::Crash),
                word => Action::Move(Move::from_usi(word).unwrap()),
            };
            Ok(Answer { action, score: None, nodes: 0 })
        }
    }

    #[test]
    fn each_ending_gets_its_label_and_a_fault_gets_none() {
        let black = Color::BLACK;
        let white = Color::WHITE;
        let specs = [PlayerSpec::open("random", &[], Limit::Nodes(1)).unwrap()];
        for (start, script, ending, samples) in [
            ("startpos", "2h3h 8b7b 3h2h 7b8b", Ending::draw(Reason::Repetition), 12),
            (
                "4k4/9/9/9/5R3/9/9/9/K8 b - 1",
                "4e5e 5a4a 5e4e 4a5a",
                Ending::win(white, Reason::PerpetualCheck),
                12,
            ),
            (
                "K8/RRBBGGGG1/SS7/9/9/9/9/9/8k w 2P 1",
                "1i2i win",
                Ending::win(black, Reason::Declaration),
                1,
            ),
            ("4k4/9/4P4/9/9/9/9/9/4K4 b G 1", "G*5b", Ending::win(black, Reason::Mate), 1),
            ("startpos", "7g7f win", Ending::win(black, Reason::IllegalMove), 0),
            ("startpos", "7g7f 3c3d 7g7f", Ending::win(white, Reason::IllegalMove), 0),
            ("startpos", "7g7f crash", Ending::win(black, Reason::Crash), 0),
        ] {
            let mut referee = Referee {
                specs: &specs,
                players: vec![Box::new(Scripted(script.split(' ').cycle()))],
                rules: Rules::default(),
            };
            let record =
                referee.play(Game::from_usi(start).unwrap(), black, 0, &Silent).unwrap().record;
            assert_eq!(record.ending, ending, "{script}");
            assert_eq!(Record::Game(record).into_samples().len(), samples, "{script}");
        }
    }

    #[test]
    fn random_moves_are_stored_as_played_and_are_no_samples() {
        let specs = [PlayerSpec::open("material", &[], Limit::Nodes(100)).unwrap()];
        let rules = Rules { random_moves: 0.3, max_moves: 30, ..Rules::default() };
        let mut referee = Referee::new(&specs, rules).unwrap();
        let opening = Game::from_usi("startpos moves 7g7f").unwrap();
        let record = referee.play(opening, Color::BLACK, 1, &Silent).unwrap().record;
        assert_eq!(record.ending.reason, Reason::MoveLimit);
        assert_eq!(record.plies.len(), 31);

        let folder = tempfile::tempdir().unwrap();
        let path = testing::write(&folder.path().join("a.pack"), std::slice::from_ref(&record));
        let samples = testing::read(&path, 0.0).unwrap().0.remove(0).into_samples();
        assert_eq!(samples, Record::Game(record).into_samples());
        assert!((10..28).contains(&samples.len()));
    }
}
