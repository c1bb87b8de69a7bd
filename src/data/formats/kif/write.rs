//! Writes KIF, with scores as ShogiHome's comments.

use rsshogi::records::formats::kif;
use rsshogi::records::{
    self, EngineInfo, MoveEntry, RecordAnnotation, RecordMetadata, SpecialMove, SpecialMoveEntry,
};
use rsshogi::types::{Eval, GameResult};

use crate::data::GameRecord;
use crate::data::formats::EncodedGame;
use crate::shogi::{Color, Ending, PositionState, Reason, setup};
use crate::support::text::excerpt;

pub fn encode_utf8(record: &GameRecord) -> Option<EncodedGame> {
    Some(EncodedGame::whole(record, to_text(record)?))
}

pub fn encode_shift_jis(record: &GameRecord) -> Option<EncodedGame> {
    let text = to_text(record)?;
    let (bytes, ..) = encoding_rs::SHIFT_JIS.encode(&text);
    Some(EncodedGame::whole(record, bytes))
}

fn to_text(record: &GameRecord) -> Option<String> {
    let exported = kif::export_kif(&to_rsshogi(record).ok()?).ok()?;
    // rsshogi has no words for some of our endings, so its closing lines are replaced.
    let mut text = String::new();
    for line in exported.lines().take_while(|line| !is_closing(line)) {
        text.push_str(line);
        text.push('\n');
    }
    Some(text + &closing_lines(record))
}

/// `record` in rsshogi's terms, as an interrupted game.
fn to_rsshogi(record: &GameRecord) -> Result<records::Record, records::RecordError> {
    let start = PositionState { ply: 1, ..record.start };
    let mut target = records::Record::new(setup::to_sfen(&start))?;
    let [black, white] =
        record.names.each_ref().map(|name| (!name.is_empty()).then(|| excerpt(name)));
    let mut metadata = RecordMetadata::builder();
    metadata.black_player(black).white_player(white);
    target.set_metadata(metadata.build());
    let mut node = target.root_id();
    for ply in &record.plies {
        let eval = ply.score.map(|score| Eval::from_raw(score.stored()));
        let info = eval.map(|eval| EngineInfo::new().with_eval(Some(eval)));
        let annotation = RecordAnnotation::new().with_engine_info(info);
        node = target.append_move_with_annotation(node, MoveEntry::new(ply.mv), annotation)?;
    }
    target.set_main_terminal(SpecialMoveEntry::new(SpecialMove::Interrupt, GameResult::Paused))?;
    Ok(target)
}

/// Whether `line` is one with which rsshogi closes an interrupted game.
fn is_closing(line: &str) -> bool {
    let is_header = line.contains('：');
    line.starts_with("まで") || (line.split_whitespace().nth(1) == Some("中断") && !is_header)
}

fn closing_lines(record: &GameRecord) -> String {
    let Ending { winner, reason } = record.ending;
    let mover_wins = winner == Some(record.replay().turn());
    let word = match (reason, mover_wins) {
        (Reason::Resignation, false) => "投了",
        (Reason::Mate | Reason::NoLegalMove, false) => "詰み",
        (Reason::Declaration, true) => "入玉勝ち",
        (Reason::Repetition, _) => "千日手",
        (Reason::Impasse | Reason::MoveLimit, _) => "持将棋",
        (Reason::TimeLoss | Reason::Crash | Reason::Hang, false) => "切れ負け",
        (_, true) if reason.is_fault() || reason == Reason::PerpetualCheck => "反則勝ち",
        (Reason::IllegalMove | Reason::PerpetualCheck, false) => "反則負け",
        _ => "中断",
    };
    let verdict = match winner {
        _ if record.is_excerpt() => word,
        Some(Color::BLACK) => "先手の勝ち",
        Some(_) => "後手の勝ち",
        None => word,
    };
    let moves = record.plies.len();
    format!("{:4} {word}\nまで{moves}手で{verdict}\n", moves + 1)
}
