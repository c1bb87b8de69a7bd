//! A match: each opening is played twice, with the colours swapped.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::referee::{Effort, Referee};
use super::{Entrant, Openings, Rules, Scoreboard, Sprt};
use crate::data::GameRecord;
use crate::shogi::{Color, Outcome, Reason};
use crate::support::{Monitor, Result, parallel, random};

pub struct Match<'a> {
    pub entrants: &'a [Entrant; 2],
    pub openings: &'a Openings,
    pub rules: Rules,
    /// The most to play. A sequential test may end the match sooner.
    pub games: u64,
    pub sprt: Option<Sprt>,
    pub seed: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Standing {
    pub board: Scoreboard,
    pub endings: BTreeMap<Reason, u64>,
    /// By entrant: the games that it lost by each kind of fault.
    pub faults: [BTreeMap<Reason, u64>; 2],
    /// By entrant.
    pub efforts: [Effort; 2],
}

impl Match<'_> {
    /// Shows each game to `observe`, in order. The standing holds even if an error ends the match.
    pub fn play(
        &self,
        monitor: &dyn Monitor,
        mut observe: impl FnMut(&GameRecord, &Standing) -> Result<()>,
    ) -> (Standing, Result<()>) {
        let none = BTreeMap::from(Reason::FAULTS.map(|fault| (fault, 0)));
        let mut standing = Standing { faults: [none.clone(), none], ..Standing::default() };
        let referees = parallel::workers(self.games, || Referee::new(self.entrants, self.rules));
        let play = |referee: &mut Referee, index: u64| {
            let first = if index.is_multiple_of(2) { Color::BLACK } else { Color::WHITE };
            Ok((
                first,
                referee.play(
                    self.openings.get(index / 2),
                    first,
                    random::derive(self.seed, "game", index),
                    monitor,
                )?,
            ))
        };
        monitor.begin("playing", "games", 0, self.games);
        let outcome = referees.and_then(|referees| {
            parallel::in_order(referees, (0..self.games).map(Ok), play, |(first, played)| {
                let ending = played.record.ending;
                standing.board.add(Outcome::of(ending.winner, first));
                *standing.endings.entry(ending.reason).or_default() += 1;
                standing.faults[usize::from(ending.winner == Some(first))]
                    .entry(ending.reason)
                    .and_modify(|count| *count += 1);
                for seat in 0..2 {
                    standing.efforts[seat] += played.efforts[seat];
                }
                monitor.advance(1);
                observe(&played.record, &standing)?;
                let is_decided =
                    self.sprt.is_some_and(|sprt| sprt.verdict(&standing.board).is_some());
                Ok(if is_decided { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })
        });
        (standing, outcome)
    }
}
