//! DeepLearningShogi's HCPE3: whole games, with visit counts that Keiko has no use for.

use rsshogi::types::AperyMove;

use super::fixed::hcpe_winner;
use super::forget_zero_scores;
use super::scan::{Ahead, CUT_OFF, Flaw};
use crate::data::{GameRecord, Ply};
use crate::shogi::packed::HCP;
use crate::shogi::{Ending, Game, MAX_GAME_MOVES, PositionState, Reason, Score, setup};

const HEADER_BYTES: usize = 36;
const MOVE_BYTES: usize = 6;
const CANDIDATE_BYTES: usize = 4;
const MAX_CANDIDATES: usize = 593;

pub fn parse(ahead: &mut Ahead) -> Result<(GameRecord, usize), Flaw> {
    let header: [u8; HEADER_BYTES] = ahead.peek(HEADER_BYTES).try_into().or(Err(CUT_OFF))?;
    let mut start = HCP.decode(header.first_chunk().expect("the header is longer"))?;
    if start == (PositionState { ply: 0, ..*setup::START }) {
        start = *setup::START;
    }
    let moves = usize::from(u16::from_le_bytes([header[32], header[33]]));
    if moves > MAX_GAME_MOVES {
        return Err(
            format!("the game claims {moves} moves, over the limit of {MAX_GAME_MOVES}").into()
        );
    }
    let winner = hcpe_winner(header[34])?;
    let reason = match (header[34] & 0x1C, winner) {
        (0x04, None) => Reason::Repetition,
        (0x04, Some(_)) => Reason::PerpetualCheck,
        (0x08, Some(_)) => Reason::Declaration,
        (0x10, None) => Reason::MoveLimit,
        (_, None) => Reason::Impasse,
        (_, Some(_)) => Reason::Resignation,
    };
    let (mut plies, mut length) = (Vec::new(), HEADER_BYTES);
    for _ in 0..moves {
        let bytes =
            ahead.peek(length + MOVE_BYTES).get(length..length + MOVE_BYTES).ok_or(CUT_OFF)?;
        let [mv, score, candidates] =
            [0, 2, 4].map(|at| u16::from_le_bytes([bytes[at], bytes[at + 1]]));
        if usize::from(candidates) > MAX_CANDIDATES {
            return Err(format!(
                "a move claims {candidates} candidates, over the limit of {MAX_CANDIDATES}"
            )
            .into());
        }
        let (mv, score) = (AperyMove::from_raw(mv).to_move(), Score::from_stored(score as i16));
        plies.push(Ply { mv, score, is_sample: candidates > 0 });
        length += MOVE_BYTES + CANDIDATE_BYTES * usize::from(candidates);
    }
    if ahead.peek(length).len() < length {
        return Err(CUT_OFF.into());
    }
    let mut game = Game::new(&start);
    let replayed = plies.iter().try_for_each(|ply| game.play(ply.mv));
    replayed.map_err(|problem| Flaw { problem, length: Some(length) })?;
    forget_zero_scores(&mut plies, |ply| &mut ply.score);
    Ok((
        GameRecord { start, plies, ending: Ending { winner, reason }, names: Default::default() },
        length,
    ))
}
