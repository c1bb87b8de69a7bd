//! A USI position or an SFEN on each line, perhaps closed by a word for the ending.

use super::{Damage, Found, Input, lines, settle};
use crate::data::{GameRecord, Record};
use crate::shogi::{Color, Ending, Game, Reason, setup};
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

pub fn read(input: Input) -> impl Iterator<Item = Found> + Send {
    lines(input).filter_map(|line| {
        let parsed = line.and_then(|line| {
            let text = line
                .bytes
                .as_deref()
                .map(text::decode)
                .ok_or_else(|| format!("the line {}", text::too_long()));
            text.and_then(|text| parse(text.trim()))
                .map_err(|problem| Damage::at_line(line.number, problem))
        });
        parsed.transpose()
    })
}

fn parse(line: &str) -> Result<Option<Record>, String> {
    if line.is_empty() || line.starts_with('#') || line.starts_with("//") {
        return Ok(None);
    }
    let (before, last) = line.rsplit_once(char::is_whitespace).unwrap_or((line, ""));
    let closing = closing_words(Color::BLACK).iter().position(|&(word, _)| word == last);
    let game = Game::from_usi(if closing.is_some() { before } else { line })?;
    if game.moves().is_empty() {
        return Record::bare(*game.start()).map(Some);
    }
    let stated = closing.map_or(Ending::UNFINISHED, |index| closing_words(game.turn())[index].1);
    Ok(Some(Record::Game(GameRecord::of(&game, settle(&game, stated)))))
}

pub fn encode(record: &Record) -> Vec<String> {
    let record = match record {
        Record::Positions(samples) => {
            return samples
                .iter()
                .map(|sample| format!("sfen {}\n", setup::to_sfen(&sample.state)))
                .collect();
        }
        Record::Game(record) => record,
    };
    let game = record.replay();
    let closing = closing_words(game.turn())
        .into_iter()
        .find(|&(word, ending)| ending == record.ending && word != "break");
    vec![format!(
        "{}{}\n",
        game.to_usi(),
        closing.map_or(String::new(), |(word, _)| format!(" {word}"))
    )]
}
