//! A USI position or an SFEN on each line, perhaps closed by a word for the ending. YaneuraOu's books
//! are read too, as their positions.

use super::builder::settle;
use super::{Damage, Found, Input, Purpose, lines};
use crate::data::{GameRecord, Record};
use crate::shogi::{Color, Ending, Game, Move, PositionState, Reason, setup};
use crate::support::text;

/// The closing words, and the ending that each means when `turn` is to move.
fn closing_words(turn: Color) -> [(&'static str, Ending); 8] {
    [
        ("resign", Ending::loss(turn, Reason::Resignation)),
        ("win", Ending::win(turn, Reason::Declaration)),
        ("timeout", Ending::loss(turn, Reason::TimeLoss)),
        ("foul", Ending::loss(turn, Reason::IllegalMove)),
        ("draw", Ending::draw(Reason::Impasse)),
        ("rep_draw", Ending::draw(Reason::Repetition)),
        ("max_moves", Ending::draw(Reason::MoveLimit)),
        ("break", Ending::UNFINISHED),
    ]
}

pub fn read(input: Input, purpose: Purpose) -> impl Iterator<Item = Found> + Send {
    let mut may_be_book = false;
    lines(input).filter_map(move |line| {
        let parsed = line.and_then(|line| {
            let at_line = |problem| Damage::at_line(line.number, problem);
            let text = line
                .bytes
                .as_deref()
                .map(text::decode)
                .ok_or_else(|| at_line(format!("the line {}", text::too_long())))?;
            let text = text.trim();
            if text.is_empty()
                || text.starts_with('#')
                || text.starts_with("//")
                || (may_be_book && is_book_move(text))
            {
                return Ok(None);
            }
            may_be_book = text.starts_with("sfen ") && !text.contains(" moves");
            parse(text, purpose).map(Some).map_err(at_line)
        });
        parsed.transpose()
    })
}

/// A book follows each position with lines of `MOVE REPLY SCORE DEPTH COUNT`, of which only the move
/// and the reply are sure to be there.
fn is_book_move(line: &str) -> bool {
    let is_move =
        |word: &str| Move::from_usi(word).is_some() || ["none", "None", "resign"].contains(&word);
    let mut words = line.split_whitespace();
    words.next().is_some_and(is_move)
        && words.next().is_some_and(is_move)
        && words.next().is_none_or(|word| !is_move(word))
}

fn parse(line: &str, purpose: Purpose) -> Result<Record, String> {
    let (before, last) = line.rsplit_once(char::is_whitespace).unwrap_or((line, ""));
    let closing = closing_words(Color::BLACK).iter().position(|&(word, _)| word == last);
    let game = match closing.map(|_| Game::from_usi(before)) {
        // The move that lost a game by a foul may stand in its record.
        Some(Err(problem)) if last == "foul" => {
            let (before_foul, _) = before.rsplit_once(char::is_whitespace).unwrap_or_default();
            Game::from_usi(before_foul).or(Err(problem))?
        }
        Some(game) => game?,
        None => Game::from_usi(line)?,
    };
    if purpose == Purpose::Problems {
        // As everywhere in USI, a line stands for the position after its moves.
        return Ok(Record::Game(GameRecord::of(&Game::new(&game.state()), Ending::UNFINISHED)));
    }
    if game.moves().is_empty() {
        return Record::bare(*game.start());
    }
    let stated = closing.map_or(Ending::UNFINISHED, |index| closing_words(game.turn())[index].1);
    Ok(Record::Game(GameRecord::of(&game, settle(&game, stated))))
}

pub fn encode_position(state: &PositionState) -> String {
    format!("sfen {}\n", setup::to_sfen(state))
}

pub fn encode(record: &GameRecord) -> String {
    let game = record.replay();
    let reason = match record.ending.reason {
        Reason::Mate | Reason::NoLegalMove => Reason::Resignation,
        Reason::Crash | Reason::Hang => Reason::TimeLoss,
        reason => reason,
    };
    let ending = Ending { reason, ..record.ending };
    let closing = closing_words(game.turn())
        .into_iter()
        .find(|&(word, meant)| meant == ending && word != "break");
    format!("{}{}\n", game.to_usi(), closing.map_or(String::new(), |(word, _)| format!(" {word}")))
}
