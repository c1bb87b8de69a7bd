//! Which positions are worth keeping.

use serde::{Deserialize, Serialize};

use super::Sample;
use crate::shogi::{Square, setup};

/// Rules that choose among [`Sample`]s. Start from the default, which keeps everything.
///
/// A sample that lacks a ply or a score passes the rules about it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Filter {
    /// Drops positions before this ply.
    pub min_ply: u16,
    /// Drops positions after this ply.
    pub max_ply: Option<u16>,
    /// Drops positions scored beyond this, in either side's favour.
    pub max_score: Option<u32>,
    /// Drops positions in check and those whose move captures: a static evaluation cannot explain
    /// their scores.
    pub quiet: bool,
}

impl Filter {
    /// Whether `sample` passes every rule.
    pub fn keeps(&self, sample: &Sample) -> bool {
        let plies = self.min_ply..=self.max_ply.unwrap_or(u16::MAX);
        let max_score = self.max_score.unwrap_or(u32::MAX);
        sample.ply().is_none_or(|ply| plies.contains(&ply.get()))
            && sample.score.is_none_or(|score| score.0.unsigned_abs() <= max_score)
            && (!self.quiet || is_quiet(sample))
    }
}

fn is_quiet(Sample { state, mv, .. }: &Sample) -> bool {
    // A stored move may be anything, even one that leaves the board.
    let is_on_board = mv.is_normal() && mv.to_sq().to_index() < Square::COUNT;
    let captures = is_on_board && !state.board.get(mv.to_sq()).is_empty();
    !captures && !setup::in_check(state)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::GameRecord;
    use crate::shogi::{Ending, Game, Move, Score};

    #[test]
    fn each_rule_drops_what_it_names() {
        let game = Game::from_usi("startpos moves 7g7f 3c3d 8h3c+ 5a5b 3c2b 3a2b").unwrap();
        let mut samples: Vec<Sample> =
            GameRecord::of(&game, Ending::UNFINISHED).positions().collect();
        samples[1].score = Some(Score(-500));
        samples[0].mv = Move::from_raw(0x7F7F);
        let kept = |filter: Filter| {
            let kept = samples.iter().filter(|sample| filter.keeps(sample));
            kept.map(|sample| sample.state.ply).collect::<Vec<_>>()
        };
        assert_eq!(kept(Filter { quiet: true, ..Filter::default() }), [1, 2, 3]);
        assert_eq!(
            kept(Filter { min_ply: 2, max_ply: Some(4), max_score: Some(499), quiet: false }),
            [3, 4]
        );
    }
}
