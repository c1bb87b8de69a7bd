//! YaneuraOu's pack: whole games at four bytes a position. Self-play writes it.
//!
//! Other tools train on every stored move, and the format cannot mark one to be passed over. So a game
//! is stored in parts, cut at each such move, and the reader finds the move again from the next part's start.

use rsshogi::board::HuffmanCodedPos;
use rsshogi::records::formats::pack::{
    PackEndReason as End, PackError, PackGame, PackGameResult, PackPly, PackStartPosition,
    decode_game, encode_game,
};

use super::parser::forget_zero_scores;
use super::scan::{BadGame, CUT_OFF, PeekBuffer};
use super::{EncodedGame, Format, Reader, Spec, Writer};
use crate::data::{GameRecord, Ply};
use crate::shogi::packed::HCP;
use crate::shogi::{
    Color, Ending, Game, MAX_GAME_MOVES, PositionState, Reason, Score, advance, move_between, setup,
};

pub const FORMAT: Format = Format(&Spec {
    name: "pack",
    other_extensions: &[],
    fallback_extensions: &[],
    bytes_per_position: 4.3,
    compressed_bytes_per_position: 3.5,
    reader: Reader::Binary(parse),
    writers: &[Writer { drops_unscored_moves: true, ..Writer::of_games("pack", encode) }],
});

/// The longest start position, the most moves, and the end marker.
const MAX_PART_BYTES: usize = 35 + 4 * MAX_GAME_MOVES + 3;
/// Keiko's use of an end reason that the format leaves free: the file lacks the rest of the game.
const EXCERPT: End = End::Reserved(0x80);
/// Keiko's use of an end reason that the format leaves free: the next part starts one move later.
const CONTINUED: End = End::Reserved(0x81);

fn parse(input: &mut PeekBuffer) -> Result<(GameRecord, usize), BadGame> {
    let (mut part, start, mut length) = read_part(input, 0)?;
    let ending = ending_of(&part)?;
    let mut record = GameRecord { start, plies: Vec::new(), ending, names: Default::default() };
    let mut game = Game::new(&start);
    let is_one_part = part.end_reason != CONTINUED;
    loop {
        let has_moves = !part.plies.is_empty();
        let bad_game = |problem| BadGame { problem, length: has_moves.then_some(length) };
        for ply in &part.plies {
            let mv = ply.mv.to_move();
            let score = Score::from_stored(ply.eval);
            game.play(mv).map_err(bad_game)?;
            record.plies.push(Ply { mv, score, is_sample: score.is_some() });
        }
        if part.end_reason != CONTINUED {
            break;
        }
        let (next, next_start, next_length) = read_part(input, length)?;
        let mv = move_between(&game.state(), &next_start).ok_or("a part of the game is missing")?;
        game.play(mv)?;
        record.plies.push(Ply { mv, score: None, is_sample: false });
        record.ending = ending_of(&next)?;
        length += next_length;
        part = next;
    }
    if is_one_part && record.plies.iter().all(|ply| ply.score.is_none()) {
        for ply in &mut record.plies {
            ply.is_sample = true;
        }
    }
    let mut samples: Vec<&mut Ply> = record.plies.iter_mut().filter(|ply| ply.is_sample).collect();
    forget_zero_scores(&mut samples, |ply| &mut ply.score);
    Ok((record, length))
}

/// The part at `offset`, its first position, and its length in bytes.
fn read_part(
    input: &mut PeekBuffer,
    offset: usize,
) -> Result<(PackGame, PositionState, usize), String> {
    let bytes = &input.peek(offset + MAX_PART_BYTES)[offset..];
    let (part, length) = decode_game(bytes).map_err(|cause| match cause {
        PackError::Truncated if bytes.len() < MAX_PART_BYTES => CUT_OFF.to_owned(),
        PackError::Truncated => {
            format!("the game is longer than the limit of {MAX_GAME_MOVES} moves")
        }
        cause => cause.to_string(),
    })?;
    let start = match &part.start_position {
        PackStartPosition::Startpos => *setup::START,
        PackStartPosition::Hcp { hcp, game_ply } => {
            PositionState { ply: *game_ply, ..HCP.decode(&hcp.data)? }
        }
    };
    Ok((part, start, length))
}

fn ending_of(part: &PackGame) -> Result<Ending, &'static str> {
    let winner = match part.result {
        PackGameResult::Draw => None,
        PackGameResult::BlackWin => Some(Color::BLACK),
        PackGameResult::WhiteWin => Some(Color::WHITE),
    };
    let reason = match (part.end_reason, winner) {
        (EXCERPT | CONTINUED, _) => Reason::Excerpt,
        (End::Interrupt, _) => return Ok(Ending::UNFINISHED),
        (End::TimeUp, _) => Reason::TimeLoss,
        (End::IllegalMove, _) => Reason::IllegalMove,
        (End::RepetitionDraw, None) => Reason::Repetition,
        (End::MaxMoves, None) => Reason::MoveLimit,
        // This is also how a run of zeros in the middle of a game reads.
        (End::Resign, None) => return Err("the game ends in a drawn resignation"),
        (_, None) => Reason::Impasse,
        (End::RepetitionCheck, Some(_)) => Reason::PerpetualCheck,
        (End::WinCsa24 | End::WinCsa27 | End::WinTryRule, Some(_)) => Reason::Declaration,
        (_, Some(_)) => Reason::Resignation,
    };
    Ok(Ending { winner, reason })
}

/// Encodes `game` from after any opening moves, with 0 throughout if it has no scores. Gives `None`
/// if there is no move, or a king is missing.
pub fn encode(game: &GameRecord) -> Option<EncodedGame> {
    let opening = game.plies.iter().position(|ply| ply.is_sample).unwrap_or(0);
    let score_of = |ply: &Ply| ply.score.filter(|_| ply.is_sample);
    let is_scored = game.plies.iter().any(|ply| score_of(ply).is_some());
    let mut moves = game.states().skip(opening).peekable();
    let mut start = moves.peek()?.0;
    let mut bytes = Vec::new();
    let mut plies = Vec::new();
    let mut positions = 0;
    for (state, ply) in moves {
        if !ply.is_sample || (is_scored && ply.score.is_none()) {
            bytes.extend(encode_part(&start, std::mem::take(&mut plies), game.ending, CONTINUED)?);
            start = state;
            advance(&mut start, ply.mv);
        } else {
            plies.push(PackPly {
                mv: ply.mv.to_apery(),
                eval: score_of(ply).map_or(0, Score::stored),
            });
            positions += 1;
        }
    }
    bytes.extend(encode_part(&start, plies, game.ending, end_reason(game.ending.reason))?);
    Some(EncodedGame { bytes, positions })
}

fn end_reason(reason: Reason) -> End {
    match reason {
        Reason::Mate | Reason::NoLegalMove | Reason::Resignation => End::Resign,
        Reason::Repetition => End::RepetitionDraw,
        Reason::PerpetualCheck => End::RepetitionCheck,
        Reason::Declaration => End::WinCsa27,
        Reason::MoveLimit => End::MaxMoves,
        Reason::Impasse => End::DrawCsa24,
        Reason::IllegalMove => End::IllegalMove,
        Reason::TimeLoss | Reason::Crash | Reason::Hang => End::TimeUp,
        Reason::Excerpt => EXCERPT,
        Reason::Unfinished => End::Interrupt,
    }
}

fn encode_part(
    start: &PositionState,
    plies: Vec<PackPly>,
    ending: Ending,
    end_reason: End,
) -> Option<Vec<u8>> {
    let start_position = if *start == *setup::START {
        PackStartPosition::Startpos
    } else {
        PackStartPosition::Hcp {
            hcp: HuffmanCodedPos { data: HCP.encode(start)? },
            game_ply: start.ply,
        }
    };
    let result = match ending.winner {
        None => PackGameResult::Draw,
        Some(Color::BLACK) => PackGameResult::BlackWin,
        Some(_) => PackGameResult::WhiteWin,
    };
    Some(encode_game(&PackGame { start_position, plies, result, end_reason }))
}
