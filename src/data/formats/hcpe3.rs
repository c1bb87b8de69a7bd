//! DeepLearningShogi's HCPE3: whole games, with visit counts that Keiko has no use for.

use rsshogi::types::AperyMove;

use super::parser::{forget_zero_scores, u16_at};
use super::scan::{BadGame, CUT_OFF, PeekBuffer};
use super::{Format, Reader, Spec, hcpe};
use crate::data::{GameRecord, Ply};
use crate::shogi::packed::HCP;
use crate::shogi::{Ending, Game, MAX_GAME_MOVES, PositionState, Reason, Score, setup};

pub const FORMAT: Format = Format(&Spec {
    name: "hcpe3",
    other_extensions: &[],
    fallback_extensions: &[],
    bytes_per_position: 39.0,
    compressed_bytes_per_position: 18.0,
    reader: Reader::Binary(parse),
    writers: &[],
});

const HEADER_BYTES: usize = 36;
const MOVE_COUNT_OFFSET: usize = 32;
const RESULT_OFFSET: usize = 34;
const MOVE_BYTES: usize = 6;
const CANDIDATE_BYTES: usize = 4;
const MAX_CANDIDATES: usize = 593;

fn parse(input: &mut PeekBuffer) -> Result<(GameRecord, usize), BadGame> {
    let header: [u8; HEADER_BYTES] = input.peek(HEADER_BYTES).try_into().or(Err(CUT_OFF))?;
    let mut start = HCP.decode(header.first_chunk().expect("the header is longer"))?;
    if start == (PositionState { ply: 0, ..*setup::START }) {
        start = *setup::START;
    }
    let moves = usize::from(u16_at(&header, MOVE_COUNT_OFFSET));
    if moves > MAX_GAME_MOVES {
        let problem = format!("the game claims {moves} moves, over the limit of {MAX_GAME_MOVES}");
        return Err(problem.into());
    }
    let ending = decode_ending(header[RESULT_OFFSET])?;

    let mut plies = Vec::new();
    let mut length = HEADER_BYTES;
    for _ in 0..moves {
        let (ply, ply_length) = read_ply(input, length)?;
        plies.push(ply);
        length += ply_length;
    }
    if input.peek(length).len() < length {
        return Err(CUT_OFF.into());
    }

    let mut game = Game::new(&start);
    for ply in &plies {
        game.play(ply.mv).map_err(|problem| BadGame { problem, length: Some(length) })?;
    }
    forget_zero_scores(&mut plies, |ply| &mut ply.score);
    Ok((GameRecord { start, plies, ending, names: Default::default() }, length))
}

fn decode_ending(result: u8) -> Result<Ending, &'static str> {
    const REPETITION: u8 = 0x04;
    const DECLARATION: u8 = 0x08;
    const MOVE_LIMIT: u8 = 0x10;
    let winner = hcpe::decode_winner(result)?;
    let reason = match (result & (REPETITION | DECLARATION | MOVE_LIMIT), winner) {
        (REPETITION, None) => Reason::Repetition,
        (REPETITION, Some(_)) => Reason::PerpetualCheck,
        (DECLARATION, Some(_)) => Reason::Declaration,
        (MOVE_LIMIT, None) => Reason::MoveLimit,
        (_, None) => Reason::Impasse,
        (_, Some(_)) => Reason::Resignation,
    };
    Ok(Ending { winner, reason })
}

/// The move at `offset`, and its length in bytes with the candidates that follow it.
fn read_ply(input: &mut PeekBuffer, offset: usize) -> Result<(Ply, usize), BadGame> {
    let end = offset + MOVE_BYTES;
    let bytes = input.peek(end).get(offset..end).ok_or(CUT_OFF)?;
    let mv = AperyMove::from_raw(u16_at(bytes, 0)).to_move();
    let score = Score::from_stored(u16_at(bytes, 2) as i16);
    let candidates = usize::from(u16_at(bytes, 4));
    if candidates > MAX_CANDIDATES {
        let problem =
            format!("a move claims {candidates} candidates, over the limit of {MAX_CANDIDATES}");
        return Err(problem.into());
    }
    let ply = Ply { mv, score, is_sample: candidates > 0 };
    Ok((ply, MOVE_BYTES + CANDIDATE_BYTES * candidates))
}
