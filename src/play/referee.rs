//! The one game loop.

use std::time::{Duration, Instant};

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::player::Player;
use super::{Entrant, Limit};
use crate::data::{GameRecord, Ply};
use crate::search::Clock;
use crate::shogi::{Action, Color, Ending, Game, Outcome, Reason, legal_moves};
use crate::support::{Monitor, Result, random};
use crate::usi::Go;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rules {
    /// A game that reaches this many moves after its opening is drawn.
    pub max_moves: usize,
    /// A player whose own score is this far below zero resigns.
    pub resign_score: Option<u32>,
    /// The chance that a random move is played in place of the chosen one.
    pub random_moves: f64,
    /// If set, only this entrant's moves are samples.
    pub sampled_entrant: Option<usize>,
    /// How far a move may overrun its time, since pipes and schedulers take some.
    pub time_margin: Duration,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            max_moves: 320,
            resign_score: None,
            random_moves: 0.0,
            sampled_entrant: None,
            time_margin: Duration::from_millis(100),
        }
    }
}

pub struct Played {
    pub record: GameRecord,
    /// By entrant.
    pub efforts: [Effort; 2],
}

/// What a player has spent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Effort {
    pub moves: u64,
    pub nodes: u64,
    pub time: Duration,
}

impl Effort {
    pub fn nodes_per_second(self) -> u64 {
        (self.nodes as f64 / self.time.as_secs_f64().max(1e-9)) as u64
    }

    pub fn milliseconds_per_move(self) -> f64 {
        1000.0 * self.time.as_secs_f64() / self.moves.max(1) as f64
    }
}

impl std::ops::AddAssign for Effort {
    fn add_assign(&mut self, more: Self) {
        self.moves += more.moves;
        // An engine may claim any number.
        self.nodes = self.nodes.saturating_add(more.nodes);
        self.time += more.time;
    }
}

/// One thread's players.
pub struct Referee<'a> {
    entrants: &'a [Entrant],
    players: Vec<Box<dyn Player>>,
    rules: Rules,
}

impl<'a> Referee<'a> {
    /// A single entrant plays both sides.
    pub fn new(entrants: &'a [Entrant], rules: Rules) -> Result<Self> {
        Ok(Self {
            entrants,
            players: entrants.iter().map(Entrant::player).collect::<Result<_>>()?,
            rules,
        })
    }

    /// Plays on from `game`, with the first entrant as `first`.
    pub fn play(
        &mut self,
        mut game: Game,
        first: Color,
        seed: u64,
        monitor: &dyn Monitor,
    ) -> Result<Played> {
        let seats = [Color::BLACK, Color::WHITE]
            .map(|side| usize::from(side != first) % self.players.len());
        for (index, player) in self.players.iter_mut().enumerate() {
            let started = player.new_game(random::derive(seed, "player", index as u64));
            monitor.check_interrupt().and(started)?;
        }
        let mut record = GameRecord::of(&game, Ending::UNFINISHED);
        record.plies.iter_mut().for_each(|ply| ply.is_sample = false);
        record.names = seats.map(|seat| self.entrants[seat].name.clone());
        let mut efforts = [Effort::default(); 2];
        let mut clocks = seats.map(|seat| {
            if let Limit::Clock(clock) = self.entrants[seat].limit {
                clock
            } else {
                Clock::default()
            }
        });
        let mut random = random::stream(seed, "random moves", 0);
        let move_limit = game.moves().len() + self.rules.max_moves;

        record.ending = loop {
            if let Some(ending) = game.ending(move_limit) {
                break ending;
            }
            let (turn, seat) = (game.turn(), seats[game.turn().to_index()]);
            let go = self.entrants[seat].limit.go(clocks, turn);
            let start = Instant::now();
            let answer = self.players[seat].choose(&game, &go);
            let spent = start.elapsed();
            // An interruption kills outside engines, which is no fault of theirs.
            monitor.check_interrupt()?;
            let answer = match answer {
                Ok(answer) => answer,
                Err(fault) => {
                    if let Some(words) = self.players[seat].take_last_words() {
                        monitor.warn(&format!(
                            "{} loses a game by a {fault}; {words}",
                            self.entrants[seat].name
                        ));
                    }
                    break Ending::loss(turn, fault);
                }
            };
            efforts[seat] += Effort { moves: 1, nodes: answer.nodes, time: spent };
            if go.clocks.is_some() {
                let clock = &mut clocks[turn.to_index()];
                if spent > clock.available() + self.rules.time_margin {
                    break Ending::loss(turn, Reason::TimeLoss);
                }
                clock.remaining = (clock.remaining + clock.increment).saturating_sub(spent);
            }
            let is_lost = answer
                .score
                .zip(self.rules.resign_score)
                .is_some_and(|(score, most)| i64::from(-score.0) >= most.into());
            let mut ply = match answer.action {
                Action::Move(mv) if !is_lost => Ply {
                    mv,
                    score: answer.score,
                    is_sample: self.rules.sampled_entrant.is_none_or(|only| only == seat),
                },
                Action::Move(_) | Action::Resign => break Ending::loss(turn, Reason::Resignation),
                Action::Declare if game.can_declare() => {
                    break Ending::win(turn, Reason::Declaration);
                }
                Action::Declare => break Ending::loss(turn, Reason::IllegalMove),
            };
            if random.random_bool(self.rules.random_moves) {
                let mv = legal_moves(game.position())
                    .choose(&mut random)
                    .expect("the game goes on")
                    .to_move();
                ply = Ply { mv, score: None, is_sample: false };
            }
            if game.play(ply.mv).is_err() {
                break Ending::loss(turn, Reason::IllegalMove);
            }
            record.plies.push(ply);
        };
        for (player, side) in self.players.iter_mut().zip([first, first.flip()]) {
            player.game_over(Outcome::of(record.ending.winner, side));
        }
        Ok(Played { record, efforts })
    }
}

impl Limit {
    /// What to ask of the player to move.
    pub(super) fn go(self, mut clocks: [Clock; 2], turn: Color) -> Go {
        match self {
            Self::Nodes(nodes) => Go { nodes: Some(nodes), ..Go::default() },
            Self::Depth(depth) => Go { depth: Some(depth), ..Go::default() },
            Self::Clock(_) => {
                // USI has one byoyomi for both sides, so it must be the mover's.
                let own = clocks[turn.to_index()];
                clocks = clocks.map(|clock| Clock { remaining: clock.remaining, ..own });
                Go { clocks: Some(clocks), ..Go::default() }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::Record;
    use crate::shogi::Move;
    use crate::support::Silent;
    use crate::usi::Answer;

    /// Says its words in a cycle.
    struct Script(&'static str, usize);

    impl Player for Script {
        fn new_game(&mut self, _: u64) -> Result<()> {
            Ok(())
        }

        fn choose(&mut self, _: &Game, _: &Go) -> Result<Answer, Reason> {
            self.1 += 1;
            let action = match self.0.split(' ').cycle().nth(self.1 - 1).unwrap() {
                "win" => Action::Declare,
                "crash" => return Err(Reason::Crash),
                word => Action::Move(Move::from_usi(word).unwrap()),
            };
            Ok(Answer { action, score: None, nodes: 0 })
        }
    }

    #[test]
    fn each_ending_gets_its_label_and_a_fault_gets_none() {
        let (black, white) = (Color::BLACK, Color::WHITE);
        let entrants = [Entrant::open("random", &[], Limit::Nodes(1)).unwrap()];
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
                entrants: &entrants,
                players: vec![Box::new(Script(script, 0))],
                rules: Rules::default(),
            };
            let record =
                referee.play(Game::from_usi(start).unwrap(), black, 0, &Silent).unwrap().record;
            assert_eq!(
                (record.ending, Record::Game(record).into_samples().len()),
                (ending, samples),
                "{script}"
            );
        }
    }

    #[test]
    fn random_moves_are_stored_as_played_and_are_no_samples() {
        let entrants = [Entrant::open("material", &[], Limit::Nodes(100)).unwrap()];
        let mut referee =
            Referee::new(&entrants, Rules { random_moves: 0.3, max_moves: 30, ..Rules::default() })
                .unwrap();
        let record = referee
            .play(Game::from_usi("startpos moves 7g7f").unwrap(), Color::BLACK, 1, &Silent)
            .unwrap()
            .record;
        assert_eq!((record.ending.reason, record.plies.len()), (Reason::MoveLimit, 31));
        let folder = tempfile::tempdir().unwrap();
        let path = crate::data::testing::write(
            &folder.path().join("a.pack"),
            std::slice::from_ref(&record),
        );
        let samples = crate::data::testing::read(&path, 0.0).unwrap().0.remove(0).into_samples();
        assert_eq!(samples, Record::Game(record).into_samples());
        assert!((10..28).contains(&samples.len()));
    }
}
