//! Which positions are worth keeping.

use serde::{Deserialize, Serialize};

use super::Sample;
use crate::shogi::setup;

/// The default keeps everything. A rule passes a sample that lacks what the rule asks about.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Filter {
    pub min_ply: u16,
    pub max_ply: Option<u16>,
    /// In either side's favour.
    pub max_score: Option<u32>,
    /// Drops positions in check and those whose move captures: a static evaluation cannot explain
    /// their scores.
    pub quiet: bool,
}

impl Filter {
    pub fn keeps(&self, sample: &Sample) -> bool {
        let Sample { state, score, mv, .. } = sample;
        let plies = self.min_ply..=self.max_ply.unwrap_or(u16::MAX);
        let in_range = sample.ply().is_none_or(|ply| plies.contains(&ply.get()));
        let undecided =
            score.zip(self.max_score).is_none_or(|(score, most)| score.0.unsigned_abs() <= most);
        let captures = || {
            mv.is_normal() && mv.to_sq().to_index() < 81 && !state.board.get(mv.to_sq()).is_empty()
        };
        in_range && undecided && !(self.quiet && (captures() || setup::in_check(state)))
    }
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
            samples.iter().filter(|s| filter.keeps(s)).map(|s| s.state.ply).collect::<Vec<_>>()
        };
        assert_eq!(kept(Filter { quiet: true, ..Filter::default() }), [1, 2, 3]);
        assert_eq!(
            kept(Filter { min_ply: 2, max_ply: Some(4), max_score: Some(499), quiet: false }),
            [3, 4]
        );
    }
}
