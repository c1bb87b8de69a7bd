//! The words with which KIF and KI2 records end.

use crate::data::formats::notation::{digit, is_time, side_of_mark};
use crate::shogi::{Color, Ending, Reason};

/// What a word says about the side to move.
#[derive(Clone, Copy)]
enum Verdict {
    Wins,
    Loses,
    Neither,
}

/// The words for endings. The first that a text contains decides, so a word comes before any part
/// of it.
const WORDS: [(&[&str], Verdict, Reason); 15] = [
    (&["中断", "封じ手", "不詰", "待った", "エラー"], Verdict::Neither, Reason::Unfinished),
    (&["切れ勝", "不戦勝"], Verdict::Wins, Reason::TimeLoss),
    (
        &["切れ負", "時間切", "接続切", "切断", "不戦敗", "Time-up", "Timeup"],
        Verdict::Loses,
        Reason::TimeLoss,
    ),
    (&["反則負"], Verdict::Loses, Reason::IllegalMove),
    // 81Dojo's words, which follow the foul.
    (&["反則勝", "反則手にて"], Verdict::Wins, Reason::IllegalMove),
    (&["反則"], Verdict::Loses, Reason::IllegalMove),
    (&["連続王手"], Verdict::Wins, Reason::PerpetualCheck),
    (&["千日手"], Verdict::Neither, Reason::Repetition),
    (&["最大手数", "手数制限", "手数上限"], Verdict::Neither, Reason::MoveLimit),
    (&["持将棋", "引き分け", "引分"], Verdict::Neither, Reason::Impasse),
    (&["宣言負"], Verdict::Loses, Reason::IllegalMove),
    (&["入玉勝", "宣言", "トライ"], Verdict::Wins, Reason::Declaration),
    (&["投了"], Verdict::Loses, Reason::Resignation),
    (&["詰"], Verdict::Loses, Reason::Mate),
    (&["終局"], Verdict::Neither, Reason::Unfinished),
];

/// The ending, if `text` is a word for one and no more, save a time. A move or prose may contain such a word.
pub fn of_word(text: &str, turn: Color) -> Option<Ending> {
    const MAX_WORD_CHARS: usize = 8;
    let text = text.trim_start_matches(|c| side_of_mark(c).is_some());
    let word_length = text.find(|c: char| c.is_whitespace() || "(（".contains(c));
    let (word, rest) = text.split_at(word_length.unwrap_or(text.len()));
    let is_of_a_move_or_prose = |c: char| {
        digit(c).is_some()
            || "同仝".contains(c)
            || (('ぁ'..='ん').contains(&c) && !"ちけれみきじったの".contains(c))
    };
    let is_word = word.chars().count() <= MAX_WORD_CHARS
        && !word.contains(is_of_a_move_or_prose)
        && is_time(rest);
    if is_word { named_in(word, turn) } else { None }
}

/// The ending that some word in `text` names, when `turn` is to move.
pub fn named_in(text: &str, turn: Color) -> Option<Ending> {
    let &(_, verdict, reason) =
        WORDS.iter().find(|(words, ..)| words.iter().any(|word| text.contains(word)))?;
    Some(match verdict {
        Verdict::Wins => Ending::win(turn, reason),
        Verdict::Loses => Ending::loss(turn, reason),
        Verdict::Neither => Ending::draw(reason),
    })
}

/// Reads a closing line such as `まで64手で時間切れにより後手の勝ち`.
pub fn of_summary(text: &str, turn: Color) -> Option<Ending> {
    let by_word = named_in(text, turn);
    let Some(winner) = winner_in(text) else { return by_word };
    let decisive = by_word.filter(|ending| ending.winner.is_some());
    Some(Ending::win(winner, decisive.map_or(Reason::Resignation, |ending| ending.reason)))
}

/// The winner, by what `text` says about the side that it names last.
fn winner_in(text: &str) -> Option<Color> {
    const SIDES: [(&str, Color); 4] = [
        ("先手", Color::BLACK),
        ("下手", Color::BLACK),
        ("後手", Color::WHITE),
        ("上手", Color::WHITE),
    ];
    let mentions = SIDES.iter().filter_map(|&(name, side)| Some((text.rfind(name)?, side)));
    let (at, side) = mentions.max_by_key(|&(at, _)| at)?;
    let rest = &text[at..];
    if rest.contains('勝') && !rest.contains("不戦敗") {
        Some(side)
    } else if rest.contains(['負', '敗']) || rest.contains("投了") {
        Some(side.flip())
    } else {
        None
    }
}

/// Adds what a later line says to what is `known`. A closing line names the winner, since a player
/// can resign or drop out on the other's turn, but it often calls every win a plain one.
pub fn combine(known: Option<Ending>, later: Ending) -> Ending {
    match known {
        Some(known) if later == Ending::UNFINISHED => known,
        Some(known) if known.winner.is_some() && later.reason == Reason::Resignation => {
            Ending { winner: later.winner, ..known }
        }
        Some(known) if known.reason.is_fault() && !later.reason.is_fault() => known,
        _ => later,
    }
}
