//! Writes KIF, with scores as ShogiHome's comments.

use rsshogi::records::formats::kif;
use rsshogi::records::{
    self, EngineInfo, MoveEntry, RecordAnnotation, RecordMetadata, SpecialMove, SpecialMoveEntry,
};
use rsshogi::types::{Eval, GameResult};

use crate::data::GameRecord;
use crate::shogi::{Color, Ending, Reason, setup};
use crate::support::text::excerpt;

pub fn encode(record: &GameRecord) -> Result<String, String> {
    let explain = |cause: records::RecordError| cause.to_string();
    let mut target = records::Record::new(setup::to_sfen(&crate::shogi::PositionState {
        ply: 1,
        ..record.start
    }))
    .map_err(explain)?;
    let [black, white] =
        record.names.clone().map(|name| (!name.is_empty()).then(|| excerpt(&name)));
    let mut metadata = RecordMetadata::builder();
    metadata.black_player(black).white_player(white);
    target.set_metadata(metadata.build());
    let mut node = target.root_id();
    for ply in &record.plies {
        let info = ply
            .score
            .map(|score| EngineInfo::new().with_eval(Some(Eval::from_raw(score.stored()))));
        let annotation = RecordAnnotation::new().with_engine_info(info);
        node = target
            .append_move_with_annotation(node, MoveEntry::new(ply.mv), annotation)
            .map_err(explain)?;
    }
    target
        .set_main_terminal(SpecialMoveEntry::new(SpecialMove::Interrupt, GameResult::Paused))
        .map_err(explain)?;
    let text = kif::export_kif(&target).map_err(|cause| cause.to_string())?;
    // The ending is written here, since rsshogi has no words for some of ours.
    let is_closing = |line: &str| {
        line.starts_with("まで")
            || line.split_whitespace().nth(1) == Some("中断") && !line.contains('：')
    };
    let body = text.lines().take_while(|line| !is_closing(line));
    Ok(body.flat_map(|line| [line, "\n"]).collect::<String>() + &closing_lines(record))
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
