//! The scores that GUIs and servers write into comments. All are in Black's view.

use crate::shogi::Score;

/// Which position a comment on a move rates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// The position that the player searched to find the move.
    BeforeMove,
    /// The position after the move, which is on the screen when analysis annotates it.
    AfterMove,
}

/// The score in `comment`, which comes without the `*` that opens it in KIF, or the `'*` in CSA.
pub fn score_in(comment: &str) -> Option<(Subject, Score)> {
    let comment = comment.trim();
    if is_side_line(comment) {
        return None;
    }
    let subject = if is_analysis(comment) { Subject::AfterMove } else { Subject::BeforeMove };
    let body = comment.trim_start_matches(['*', '#']);
    let score = if let Some(rest) = body.strip_prefix("詰み=") {
        named_mate(rest)
    } else if let Some(rest) = ["形勢[", "指し手["].iter().find_map(|key| body.strip_prefix(key))
    {
        value(rest)
    } else if let Some((_, rest)) = body.split_once("評価値") {
        rest.strip_prefix(['=', ' ', '　', ':', '：']).and_then(value)
    } else {
        // floodgate's `** 30 +7776FU`.
        comment.strip_prefix('*').filter(|rest| rest.is_ascii()).and_then(value)
    };
    Some((subject, score?))
}

fn is_analysis(comment: &str) -> bool {
    comment.starts_with('#') // ShogiHome, K-Shogi and Piyo Shogi
        || comment.starts_with("*解析") // ShogiGUI
        || comment.starts_with("* Engine") // Kishin Analytics
}

/// Whether `comment` rates a candidate move other than the best.
fn is_side_line(comment: &str) -> bool {
    let rank_in = |word: &str| word.strip_prefix("候補")?.parse::<u32>().ok();
    comment.split_whitespace().filter_map(rank_in).any(|rank| rank > 1)
}

/// Reads ShogiHome's `先手勝ち:5手`, whose length may be missing.
fn named_mate(text: &str) -> Option<Score> {
    let (winner, length) = text.split_once(':').unwrap_or((text, ""));
    let score = mate(length.trim_end_matches('手'));
    match winner {
        "先手勝ち" | "下手勝ち" => Some(score),
        "後手勝ち" | "上手勝ち" => Some(-score),
        _ => None,
    }
}

/// Reads `-120`, `+45.5` or `-詰 5` at the start of `text`. A number that runs on into words is prose.
fn value(text: &str) -> Option<Score> {
    let text = text.trim_start();
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let size = if let Some(rest) = unsigned.strip_prefix('詰') {
        let rest = rest.trim_start_matches(['み', ' ']);
        if let Some(length) = rest.strip_prefix('-') {
            return Some(-mate(leading_number(length).0));
        }
        mate(leading_number(rest).0)
    } else {
        let (number, rest) = leading_number(unsigned);
        if rest.starts_with(|c: char| c.is_alphanumeric() || ":/%".contains(c)) {
            return None;
        }
        Score(number.parse::<f64>().ok()?.round().min(Score::MATE.0.into()) as i32)
    };
    Some(if text.starts_with('-') { -size } else { size })
}

fn leading_number(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()))
}

/// The score of a mate in `plies`, or of some mate if that is no number.
fn mate(plies: &str) -> Score {
    plies
        .parse::<u16>()
        .map_or(Score::SOME_MATE, |plies| Score::mate_in(plies.into()).max(Score::SOME_MATE))
}

#[cfg(test)]
mod tests {
    use super::Subject::{AfterMove, BeforeMove};
    use super::*;

    #[test]
    fn each_programs_form_gives_its_score_and_its_position() {
        for (comment, subject, score) in [
            ("*評価値=+50", BeforeMove, 50),
            ("#評価値=-12.6", AfterMove, -13),
            ("*詰み=先手勝ち:5手", BeforeMove, 31_995),
            ("#詰み=後手勝ち", AfterMove, -31_754),
            ("*対局 時間 00:01.0 深さ 9/12 評価値 -詰 5 読み筋 △３四歩(33)", BeforeMove, -31_995),
            ("*解析 0 ○ 候補1 深さ 12/15 評価値 120↑ 読み筋 ▲７六歩(77)", AfterMove, 120),
            ("* Engine x Version 1 候補1 深さ 13/19 評価値 -47 読み筋 △７四金(63)", AfterMove, -47),
            ("#指し手[62]△７五歩", AfterMove, 62),
            ("#形勢[-310]", AfterMove, -310),
            ("* 30 -3334FU #1234", BeforeMove, 30),
            ("* -100000", BeforeMove, -32_000),
            ("評価値 7", BeforeMove, 7),
        ] {
            assert_eq!(score_in(comment), Some((subject, Score(score))), "{comment}");
        }
    }

    #[test]
    fn prose_and_side_lines_give_none() {
        for comment in [
            "評価値500くらい",
            "ソフトの評価値 500点",
            "* 10:30 再開",
            "*3 つの候補がある",
            "*深さ=12",
            "30",
            "*解析 0 候補2 評価値 5",
        ] {
            assert_eq!(score_in(comment), None, "{comment}");
        }
    }
}
