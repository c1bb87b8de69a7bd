//! KIF, KI2 and JKF through rsshogi's records. Only the main line is kept.

use rsshogi::records::formats::{jkf, kif};
use rsshogi::records::{
    self, EngineInfo, MoveEntry, RecordAnnotation, RecordMetadata, SpecialMove, SpecialMoveEntry,
};
use rsshogi::types::{Eval, GameResult};
use serde_json::Value;

use super::{Damage, Found, Input, game_or_position, lines, score_from_text, settle};
use crate::data::{Format, GameRecord};
use crate::shogi::{Color, Ending, Game, MAX_GAME_MOVES, Reason, setup};
use crate::support::guard::catch_panic;
use crate::support::text::{self, MAX_TEXT_BYTES, excerpt};

const SCORE_KEY: &str = "評価値";

pub fn read(format: Format, input: Input) -> Vec<Found> {
    let mut bytes = Vec::new();
    for line in lines(input) {
        match line.map(|line| (line.number, line.bytes)) {
            Ok((number, Some(line))) if line.contains(&0) => {
                return vec![Err(Damage::at_line(number, "the line holds zero bytes"))];
            }
            Ok((_, Some(line))) if bytes.len() + line.len() <= MAX_TEXT_BYTES => {
                bytes.extend(line.into_iter().chain(*b"\n"))
            }
            Ok((number, _)) => {
                return vec![Err(Damage::at_line(
                    number,
                    format!("the file {}", text::too_long()),
                ))];
            }
            Err(damage) => return vec![Err(damage)],
        }
    }
    let text = text::decode(&bytes);
    let numbered: Vec<(u64, &str)> =
        (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()).collect();
    let games = if format == Format::Jkf { vec![&numbered[..]] } else { split_games(&numbered) };
    games.into_iter().map(|lines| parse(format, lines)).collect()
}

fn is_move(line: &str) -> bool {
    let line = line.trim_start();
    line.starts_with(['▲', '△', '☗', '☖']) || line.starts_with(|c: char| c.is_ascii_digit())
}

/// Files that were joined hold several games.
fn split_games<'a>(lines: &'a [(u64, &'a str)]) -> Vec<&'a [(u64, &'a str)]> {
    const HEADERS: [&str; 5] = ["#KIF", "開始日時", "手合割", "先手：", "手数--"];
    let (mut starts, mut has_moves) = (vec![0], false);
    for (index, (_, line)) in lines.iter().enumerate() {
        if has_moves && HEADERS.iter().any(|header| line.starts_with(header)) {
            starts.push(index);
            has_moves = false;
        }
        has_moves |= is_move(line);
    }
    starts.push(lines.len());
    starts.windows(2).map(|pair| &lines[pair[0]..pair[1]]).collect()
}

fn parse(format: Format, lines: &[(u64, &str)]) -> Found {
    let first = lines.first().map_or(1, |line| line.0);
    let main_line = &lines
        [..lines.iter().position(|(_, line)| line.starts_with("変化")).unwrap_or(lines.len())];
    let move_lines: Vec<u64> =
        main_line.iter().filter(|(_, line)| is_move(line)).map(|line| line.0).collect();
    if format != Format::Jkf && move_lines.len() > MAX_GAME_MOVES + 1 {
        return Err(Damage::at_line(
            first,
            format!("the game is longer than the limit of {MAX_GAME_MOVES} moves"),
        ));
    }
    let text: String =
        main_line.iter().flat_map(|&(_, line)| [in_rsshogis_dialect(line), "\n".into()]).collect();
    let text = match format {
        Format::Jkf => plain_jkf(&text).map_err(|cause| {
            Damage::at_line(
                lines.get(cause.line().saturating_sub(1)).map_or(first, |line| line.0),
                format!("this is not JSON ({cause})"),
            )
        })?,
        _ => text,
    };
    let parsed = catch_panic(|| match format {
        Format::Kif => kif::parse_kif_str(&text).map_err(|cause| cause.to_string()),
        Format::Ki2 => kif::parse_ki2_str(&text).map_err(|cause| cause.to_string()),
        _ => jkf::parse_jkf_str(&text).map_err(|cause| cause.to_string()),
    });
    let record = parsed.flatten().map_err(|cause| {
        // rsshogi names the index of an illegal move, or quotes the text that it cannot read.
        let index = cause.rsplit_once("index ").and_then(|(_, index)| index.parse::<usize>().ok());
        let quoted =
            main_line.iter().find(|(_, line)| line.len() > 3 && cause.contains(line.trim()));
        let by_index = index
            .filter(|_| format == Format::Kif)
            .and_then(|index| move_lines.get(index).copied());
        let problem =
            index.map_or_else(|| excerpt(&cause), |index| format!("move {} is illegal", index + 1));
        Damage::at_line(by_index.or(quoted.map(|line| line.0)).unwrap_or(first), problem)
    })?;
    let summary = main_line.iter().rev().map(|line| line.1).find(|line| line.starts_with("まで"));
    from_rsshogi(&record, summary)
        .and_then(game_or_position)
        .map_err(|problem| Damage::at_line(first, problem))
}

fn in_rsshogis_dialect(line: &str) -> String {
    match line.trim() {
        "上手番" => "後手番".into(),
        "下手番" => "先手番".into(),
        "手合割：左七枚落ち" => diagram("2sgkg3"),
        "手合割：右七枚落ち" => diagram("3gkgs2"),
        // Bookmarks and file comments.
        text if text.starts_with(['&', '#']) => String::new(),
        // As a plain comment, a score has the same viewpoint in all three formats.
        text if text.starts_with("**評価値") => text.replacen("**", "*#", 1),
        _ => line.into(),
    }
}

/// A handicap that rsshogi has no name for, given White's back rank.
fn diagram(back_rank: &str) -> String {
    let state =
        setup::parse_sfen(&format!("{back_rank}/9/ppppppppp/9/9/9/PPPPPPPPP/1B5R1/LNSGKGSNL w -"));
    kif::board_to_bod(&setup::position_of(&state.expect("a legal position")))
}

/// Drops variations, times and the `null` that some programs write for a drop's origin.
fn plain_jkf(text: &str) -> serde_json::Result<String> {
    fn prune(value: &mut Value) {
        match value {
            Value::Object(fields) => {
                fields.retain(|key, value| !value.is_null() && key != "forks" && key != "time");
                fields.values_mut().for_each(prune);
            }
            Value::Array(items) => items.iter_mut().for_each(prune),
            _ => {}
        }
    }
    let mut value = serde_json::from_str(text)?;
    prune(&mut value);
    Ok(value.to_string())
}

fn from_rsshogi(source: &records::Record, summary: Option<&str>) -> Result<GameRecord, String> {
    let mut game = Game::new(&setup::parse_sfen(source.init_position_sfen())?);
    let mut scores = Vec::new();
    for node in source.main_line_ids().into_iter().map(|id| source.node(id)) {
        if let Some(entry) = node.mv() {
            let value = node.comment().and_then(|comment| comment.split_once(SCORE_KEY)).and_then(
                |(_, rest)| {
                    rest.trim_start_matches(['=', ' '])
                        .split(|c: char| c != '-' && !c.is_ascii_digit())
                        .next()
                },
            );
            scores.push(value.and_then(|value| score_from_text(value, &game.state())));
            game.play(entry.mv())?;
        }
    }
    let stated = source.main_terminal().map_or(Ending::UNFINISHED, ending);
    let winner = summary.and_then(|line| match line {
        _ if line.ends_with("手で先手の勝ち") => Some(Color::BLACK),
        _ if line.ends_with("手で後手の勝ち") => Some(Color::WHITE),
        _ => None,
    });
    let adjudicated = winner
        .filter(|_| stated == Ending::UNFINISHED)
        .map(|winner| Ending::win(winner, Reason::Resignation));
    let mut record = GameRecord::of(&game, settle(&game, adjudicated.unwrap_or(stated)));
    record.plies.iter_mut().zip(scores).for_each(|(ply, score)| ply.score = score);
    let names = [source.metadata().black_player(), source.metadata().white_player()];
    record.names = names.map(|name| name.unwrap_or("").to_owned());
    Ok(record)
}

fn ending(terminal: &SpecialMoveEntry) -> Ending {
    use SpecialMove as S;
    let winner = terminal.result().winner_color();
    let reason = match (terminal.kind(), winner) {
        (S::Resign, Some(_)) => Reason::Resignation,
        (S::Mate, Some(_)) => Reason::Mate,
        (S::WinByDeclaration | S::Try, Some(_)) => Reason::Declaration,
        (S::Timeout | S::WinByDefault | S::LoseByDefault, Some(_)) => Reason::TimeLoss,
        (S::WinByIllegalMove | S::LoseByIllegalMove, Some(_)) => Reason::IllegalMove,
        (S::RepetitionDraw, None) => Reason::Repetition,
        (S::MaxMoves, None) => Reason::MoveLimit,
        (S::Impasse | S::Draw, None) => Reason::Impasse,
        _ => return Ending::UNFINISHED,
    };
    Ending { winner, reason }
}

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
    let body = text
        .lines()
        .take_while(|line| !(line.starts_with("まで") || is_move(line) && line.contains("中断")));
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
        Some(Color::BLACK) => "先手の勝ち",
        Some(_) => "後手の勝ち",
        None => word,
    };
    let moves = record.plies.len();
    format!("{:4} {word}\nまで{moves}手で{verdict}\n", moves + 1)
}
