//! What a policy is paid for: the result, captures on the way, and formations.

use garde::Validate;
use serde::{Deserialize, Serialize};

use crate::data::GameRecord;
use crate::shogi::exchange::{capture_value, piece_value};
use crate::shogi::{Color, Outcome, Piece, PieceType, PositionState, Square, advance};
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

/// Pieces to have in place at once, by some ply.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(deny_unknown_fields)]
#[garde(allow_unvalidated)]
pub struct Style {
    pub name: String,
    #[garde(custom(fits_on_a_board))]
    pub pieces: Vec<Placement>,
    pub by_ply: u16,
    #[garde(custom(within(-1e3..=1e3)))]
    pub reward: f64,
}

fn fits_on_a_board(pieces: &[Placement], (): &()) -> garde::Result {
    match pieces.len() {
        1..=40 => Ok(()),
        count => Err(garde::Error::new(format!("lists {count} pieces; use 1 to 40"))),
    }
}

/// A piece on a square, written for Black, as in `K2h`. For White the board is turned.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Placement(PieceType, Square);

impl TryFrom<String> for Placement {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parse = || {
            let (letter, square) = text.split_at_checked(text.len().checked_sub(2)?)?;
            let kind = (1..15)
                .map(PieceType::new)
                .find(|&kind| Piece::from_parts(Color::BLACK, kind).to_string() == letter)?;
            Some(Self(kind, Square::from_usi(square)?))
        };
        parse().ok_or_else(|| {
            format!("`{text}` is not a piece on a square; write it for Black, as in K2h or +B5e")
        })
    }
}

impl From<Placement> for String {
    fn from(Placement(kind, square): Placement) -> Self {
        format!("{}{square}", Piece::from_parts(Color::BLACK, kind))
    }
}

impl Style {
    /// For each ply, the fraction of the pieces that `side` has in place after it. That stays as it is
    /// once it is 1 or the time is up.
    fn progress(&self, game: &GameRecord, side: Color) -> impl Iterator<Item = f32> {
        let fraction = move |state: &PositionState| {
            let is_placed = |&&Placement(kind, square): &&Placement| {
                state.board.get(if side == Color::BLACK { square } else { square.flip() })
                    == Piece::from_parts(side, kind)
            };
            self.pieces.iter().filter(is_placed).count() as f32 / self.pieces.len() as f32
        };
        let mut state = game.start;
        let mut reached = fraction(&game.start);
        [reached].into_iter().chain(game.plies.iter().map(move |ply| {
            if advance(&mut state, ply.mv).ply <= self.by_ply && reached < 1.0 {
                reached = fraction(&state);
            }
            reached
        }))
    }

    pub fn is_reached(&self, game: &GameRecord, side: Color) -> bool {
        self.progress(game, side).last() == Some(1.0)
    }
}

impl Rewards {
    /// For each ply, the discounted sum of what its mover gets from then on.
    ///
    /// Half of a style's reward comes piece by piece, since a whole formation is too rare to be
    /// found by chance, and is taken back if a piece leaves.
    pub fn returns(&self, game: &GameRecord, discount: f32) -> Vec<f32> {
        let movers: Vec<_> = game
            .states()
            .map(|(state, ply)| (state.side_to_move, state.board.get(ply.mv.to_sq()).piece_type()))
            .collect();
        let by_side = [Color::BLACK, Color::WHITE].map(|side| {
            let for_capture = |&(mover, victim): &(Color, PieceType)| {
                let pawns =
                    capture_value(victim) as f32 / (2 * piece_value(PieceType::PAWN)) as f32;
                self.capture as f32 * if mover == side { pawns } else { -pawns }
            };
            let mut returns: Vec<f32> = movers.iter().map(for_capture).collect();
            for style in &self.styles {
                let earned: Vec<f32> = style
                    .progress(game, side)
                    .map(|fraction| style.reward as f32 * (fraction + fraction.floor()) / 2.0)
                    .collect();
                for (step, earned) in returns.iter_mut().zip(earned.windows(2)) {
                    *step += earned[1] - earned[0];
                }
            }
            let mut later =
                self.result as f32 * (2.0 * Outcome::of(game.ending.winner, side).points() - 1.0);
            for step in returns.iter_mut().rev() {
                *step += discount * later;
                later = *step;
            }
            returns
        });
        movers.iter().enumerate().map(|(ply, (mover, _))| by_side[mover.to_index()][ply]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::{Ending, Game, Reason};

    #[test]
    fn each_reward_goes_to_whoever_earned_it_discounted() {
        let game = Game::from_usi("startpos moves 7g7f 8b4b 8h3c+ 5a6b").unwrap();
        let game = GameRecord::of(&game, Ending::win(Color::WHITE, Reason::Resignation));
        let returns = |text: &str| toml::from_str::<Rewards>(text).unwrap().returns(&game, 0.5);
        assert_eq!(returns(""), [-0.0625, 0.125, -0.25, 0.5]);
        assert_eq!(returns("result = 0\ncapture = 1"), [0.25, -0.5, 1.0, 0.0]);
        let style = |by_ply| {
            format!(
                "result = 0\nstyles = [{{ name = 'x', pieces = ['R6h', 'K4h'], by_ply = {by_ply}, reward = 4 }}]"
            )
        };
        assert_eq!(returns(&style(4)), [0.0, 1.75, 0.0, 3.0]);
        assert_eq!(returns(&style(3)), [0.0, 1.0, 0.0, 0.0]);
        assert!(Placement::try_from("k0z".to_owned()).is_err());
    }
}
