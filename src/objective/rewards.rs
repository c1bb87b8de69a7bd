//! What a policy is paid for: the result, captures on the way, and styles.

use garde::Validate;
use serde::{Deserialize, Serialize};

use super::style::Style;
use crate::data::{GameRecord, Ply};
use crate::shogi::exchange::{capture_value, piece_value};
use crate::shogi::{Color, Outcome, PieceType, PositionState, Score};
use crate::support::ranges::within;

/// The `[rewards]` table of a recipe.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(default, deny_unknown_fields)]
pub struct Rewards {
    /// The reward for a win. A loss costs as much.
    #[garde(custom(within(0.0..=1e3)))]
    pub result: f64,
    /// The reward for capturing a pawn; other pieces go by their standard values. The victim pays as much.
    #[garde(custom(within(-1e3..=1e3)))]
    pub capture: f64,
    #[garde(dive)]
    pub styles: Vec<Style>,
}

impl Default for Rewards {
    fn default() -> Self {
        Self { result: 1.0, capture: 0.0, styles: Vec::new() }
    }
}

/// How the return after a move is estimated from the rest of its game.
#[derive(Clone, Copy)]
pub struct Returns {
    pub discount: f32,
    /// At 1 it is the sum of the rewards. At 0 the next score stands for all but the first of them.
    pub lambda: f32,
    pub score_scale: f32,
}

impl Rewards {
    /// What `side` gets at each ply, apart from the result.
    pub fn steps(&self, game: &GameRecord, side: Color) -> Vec<f32> {
        let for_capture = |(state, ply): (PositionState, &Ply)| {
            let victim = state.board.get(ply.mv.to_sq()).piece_type();
            let pawns = capture_value(victim) as f32 / (2 * piece_value(PieceType::PAWN)) as f32;
            self.capture as f32 * if state.side_to_move == side { pawns } else { -pawns }
        };
        let mut steps: Vec<f32> = game.states().map(for_capture).collect();
        for style in &self.styles {
            for (step, earned) in steps.iter_mut().zip(style.step_rewards(game, side)) {
                *step += earned;
            }
        }
        steps
    }

    /// What the result is expected to return to a player with this `score`, `plies_left` before it.
    pub fn expected_result(&self, score: Score, plies_left: usize, returns: Returns) -> f32 {
        let of_a_win = self.result as f32 * returns.discount.powi(plies_left as i32);
        of_a_win * (2.0 * score.win_rate(returns.score_scale) - 1.0)
    }

    /// For each ply, the λ-return of its mover. It passes over plies without a score.
    pub fn returns(&self, game: &GameRecord, returns: Returns) -> Vec<f32> {
        let Returns { discount, lambda, .. } = returns;
        let first = game.start.side_to_move;
        // Of the first mover, then of the other.
        let by_player = [0, 1].map(|player| {
            let side = if player == 0 { first } else { first.flip() };
            let mut steps = self.steps(game, side);
            let points = Outcome::of(game.ending.winner, side).points();
            let mut later = self.result as f32 * (2.0 * points - 1.0);
            for (index, step) in steps.iter_mut().enumerate().rev() {
                *step += discount * later;
                later = *step;
                if let Some(score) = game.plies[index].score {
                    let score = if index % 2 == player { score } else { -score };
                    let expected = self.expected_result(score, game.plies.len() - index, returns);
                    later = lambda * later + (1.0 - lambda) * expected;
                }
            }
            steps
        });
        (0..game.plies.len()).map(|index| by_player[index % 2][index]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::{Ending, Game, Reason};

    fn won_by_white() -> GameRecord {
        let game = Game::from_usi("startpos moves 7g7f 8b4b 8h3c+ 5a6b").unwrap();
        GameRecord::of(&game, Ending::win(Color::WHITE, Reason::Resignation))
    }

    #[test]
    fn each_reward_goes_to_whoever_earned_it_discounted() {
        let settings = Returns { discount: 0.5, lambda: 1.0, score_scale: 600.0 };
        let returns = |text: &str| {
            toml::from_str::<Rewards>(text).unwrap().returns(&won_by_white(), settings)
        };
        assert_eq!(returns(""), [-0.0625, 0.125, -0.25, 0.5]);
        assert_eq!(returns("result = 0\ncapture = 1"), [0.25, -0.5, 1.0, 0.0]);
        let style = |by_ply| {
            format!(
                "result = 0\nstyles = [{{ name = 'x', pieces = ['R6h', 'K4h'], by_ply = {by_ply}, reward = 4 }}]"
            )
        };
        assert_eq!(returns(&style(4)), [0.0, 1.75, 0.0, 3.0]);
        assert_eq!(returns(&style(3)), [0.0, 1.0, 0.0, 0.0]);
    }

    #[test]
    fn later_scores_stand_in_for_the_result_by_lambda_and_in_the_movers_view() {
        let mut game = won_by_white();
        // At ply 3 Black is sure to win, and at ply 2 White thinks the game even. Ply 4 has no score.
        game.plies[2].score = Some(Score::MAX_EVALUATION);
        game.plies[1].score = Some(Score::DRAW);
        let returns = |lambda| {
            Rewards::default().returns(&game, Returns { discount: 1.0, lambda, score_scale: 600.0 })
        };
        assert_eq!(returns(1.0), [-1.0, 1.0, -1.0, 1.0]);
        assert_eq!(returns(0.0), [0.0, -1.0, -1.0, 1.0]);
        assert_eq!(returns(0.25), [0.125, -0.5, -1.0, 1.0]);
    }
}
