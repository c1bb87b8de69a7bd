//! YaneuraOu's pack: whole games at four bytes a position. Self-play writes it.

use rsshogi::board::HuffmanCodedPos;
use rsshogi::records::formats::pack::{
    PackEndReason as End, PackError, PackGame, PackGameResult, PackPly, PackStartPosition,
    decode_game, encode_game,
};

use super::scan::{Ahead, CUT_OFF, checked_game};
use super::stand_in;
use crate::data::{GameRecord, Ply};
use crate::shogi::packed::HCP;
use crate::shogi::{Color, Ending, MAX_GAME_MOVES, PositionState, Reason, Score, setup};

const LONGEST_GAME: usize = 35 + 4 * MAX_GAME_MOVES + 3;

pub fn parse(ahead: &mut Ahead) -> Result<(GameRecord, usize), String> {
    let bytes = ahead.peek(LONGEST_GAME);
    let (game, length) = decode_game(bytes).map_err(|cause| match cause {
        PackError::Truncated if bytes.len() < LONGEST_GAME => CUT_OFF.to_owned(),
        PackError::Truncated => {
            format!("the game is longer than the limit of {MAX_GAME_MOVES} moves")
        }
        cause => cause.to_string(),
    })?;
    let start = match game.start_position {
        PackStartPosition::Startpos => *setup::START,
        PackStartPosition::Hcp { hcp, game_ply } => {
            PositionState { ply: game_ply, ..HCP.decode(&hcp.data)? }
        }
    };
    let winner = match game.result {
        PackGameResult::Draw => None,
        PackGameResult::BlackWin => Some(Color::BLACK),
        PackGameResult::WhiteWin => Some(Color::WHITE),
    };
    let reason = match (game.end_reason, winner) {
        (End::Interrupt, _) => Reason::Unfinished,
        (End::TimeUp, _) => Reason::TimeLoss,
        (End::IllegalMove, _) => Reason::IllegalMove,
        (End::RepetitionDraw, None) => Reason::Repetition,
        (End::MaxMoves, None) => Reason::MoveLimit,
        // This is also how a run of zeros in the middle of a game reads.
        (End::Resign, None) => return Err("the game ends in a drawn resignation".into()),
        (_, None) => Reason::Impasse,
        (End::RepetitionCheck, Some(_)) => Reason::PerpetualCheck,
        (End::WinCsa24 | End::WinCsa27 | End::WinTryRule, Some(_)) => Reason::Declaration,
        (_, Some(_)) => Reason::Resignation,
    };
    let is_scored = game.plies.iter().any(|ply| ply.eval != Score::ABSENT);
    let plies = game.plies.iter().map(|ply| {
        let score = Score::from_stored(ply.eval);
        Ply { mv: ply.mv.to_move(), score, is_sample: score.is_some() || !is_scored }
    });
    Ok((checked_game(start, plies.collect(), Ending { winner, reason })?, length))
}

/// Starts after any opening moves. A later move that is no sample is stored without a score.
/// `None` if there is no move, or a king is missing.
pub fn encode(game: &GameRecord) -> Option<Vec<u8>> {
    let opening = game.plies.iter().position(|ply| ply.is_sample).unwrap_or(0);
    let mut kept = game.states().skip(opening).peekable();
    let start = kept.peek()?.0;
    let start_position = if start == *setup::START {
        PackStartPosition::Startpos
    } else {
        PackStartPosition::Hcp {
            hcp: HuffmanCodedPos { data: HCP.encode(&start)? },
            game_ply: start.ply,
        }
    };
    let missing = stand_in(game.plies.iter().map(|ply| ply.score));
    let plies = kept.map(|(_, ply)| {
        let eval = ply.score.filter(|_| ply.is_sample).map_or(missing, Score::stored);
        PackPly { mv: ply.mv.to_apery(), eval }
    });
    let result = match game.ending.winner {
        None => PackGameResult::Draw,
        Some(Color::BLACK) => PackGameResult::BlackWin,
        Some(_) => PackGameResult::WhiteWin,
    };
    let end_reason = match game.ending.reason {
        Reason::Mate | Reason::NoLegalMove | Reason::Resignation => End::Resign,
        Reason::Repetition => End::RepetitionDraw,
        Reason::PerpetualCheck => End::RepetitionCheck,
        Reason::Declaration => End::WinCsa27,
        Reason::MoveLimit => End::MaxMoves,
        Reason::Impasse => End::DrawCsa24,
        Reason::IllegalMove => End::IllegalMove,
        Reason::TimeLoss | Reason::Crash | Reason::Hang => End::TimeUp,
        Reason::Unfinished => End::Interrupt,
    };
    Some(encode_game(&PackGame { start_position, plies: plies.collect(), result, end_reason }))
}
