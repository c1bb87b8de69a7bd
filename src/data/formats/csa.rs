//! CSA, as servers and engines really write it.
//!
//! rsshogi reads diagrams and moves. The lines around them are handled here, for the sake of line
//! numbers, files of any length, and dialects that it refuses.

use rsshogi::records::formats::csa::{board_to_csa, parse_csa_str};

use super::{Damage, Found, Input, game_or_position, lines, score_from_text, settle};
use crate::data::GameRecord;
use crate::shogi::{Color, Ending, Game, HandPiece, Move32, PositionState, Reason, setup};
use crate::support::guard::catch_panic;
use crate::support::text::{self, MAX_TEXT_BYTES, excerpt};

/// The lines of one game, each with its number.
#[derive(Default)]
struct Chunk {
    lines: Vec<(u64, String)>,
    bytes: usize,
    has_content: bool,
    has_moves: bool,
}

impl Chunk {
    fn push(&mut self, number: u64, line: Option<String>) {
        self.bytes =
            self.bytes.saturating_add(line.as_ref().map_or(usize::MAX, |line| line.len() + 1));
        self.has_content |= line.as_ref().is_none_or(|line| !line.starts_with('\''));
        self.has_moves |= line.as_deref().is_some_and(is_move);
        if self.bytes <= MAX_TEXT_BYTES || self.lines.is_empty() {
            self.lines.push((number, line.unwrap_or_default()));
        }
    }

    fn finish(self) -> Option<Found> {
        let first = self.lines.first().filter(|_| self.has_content)?.0;
        if self.bytes > MAX_TEXT_BYTES {
            return Some(Err(Damage::at_line(first, format!("the game {}", text::too_long()))));
        }
        let record = parse(&self.lines);
        Some(record.and_then(|record| {
            game_or_position(record).map_err(|problem| Damage::at_line(first, problem))
        }))
    }
}

pub fn read(input: Input) -> impl Iterator<Item = Found> + Send {
    let (mut lines, mut chunk) = (lines(input).fuse(), Chunk::default());
    std::iter::from_fn(move || {
        for line in lines.by_ref() {
            let line = match line {
                Ok(line) => line,
                Err(damage) => {
                    chunk = Chunk::default();
                    return Some(Err(damage));
                }
            };
            let text = line.bytes.map(|bytes| text::decode(&bytes).trim().to_owned());
            let is_separator = text.as_deref() == Some("/");
            // Files that were simply joined have no separator.
            let is_header = text.as_ref().is_some_and(|text| {
                ["V2", "V3", "N+", "PI", "P1"].iter().any(|start| text.starts_with(start))
            });
            let finished = (is_separator || (is_header && chunk.has_moves))
                .then(|| std::mem::take(&mut chunk));
            if !is_separator && text.as_deref() != Some("") {
                chunk.push(line.number, text);
            }
            if let Some(found) = finished.and_then(Chunk::finish) {
                return Some(found);
            }
        }
        std::mem::take(&mut chunk).finish()
    })
}

fn is_move(statement: &str) -> bool {
    matches!(statement.as_bytes(), [b'+' | b'-', b'0'..=b'9', ..])
}

/// Commas separate statements, except in free text.
fn statements(lines: &[(u64, String)]) -> impl Iterator<Item = (u64, &str)> + Clone {
    lines.iter().flat_map(|(number, line)| {
        let most = if line.starts_with(['\'', 'N', '$']) { 1 } else { usize::MAX };
        line.splitn(most, ',')
            .map(|statement| (*number, statement.trim()))
            .filter(|(_, statement)| !statement.is_empty())
    })
}

fn parse(lines: &[(u64, String)]) -> Result<GameRecord, Damage> {
    let all = || statements(lines).map(|(_, statement)| statement);
    let start = start_position(all()).map_err(|problem| Damage::at_line(lines[0].0, problem))?;
    let mut game = Game::new(&start);
    let (mut stated, mut foul) = (None, None);
    let mut comments = Vec::new();
    for (number, statement) in statements(lines) {
        if stated.is_some() {
            break;
        } else if let Some(comment) = statement.strip_prefix("'**") {
            comments.push((game.moves().len(), comment));
        } else if statement.starts_with(['%', '#']) {
            stated = ending(statement, game.turn());
        } else if is_move(statement) {
            if let Some(damage) = foul {
                return Err(damage);
            }
            let mv = game.position().move_from_csa(statement);
            let played = if mv == Move32::MOVE_NONE {
                Err("it is cut off or impossible".into())
            } else {
                game.play(mv.to_move())
            };
            foul = played.err().map(|problem| {
                Damage::at_line(number, format!("`{}`: {problem}", excerpt(statement)))
            });
        } else if !statement.starts_with(['\'', 'T', '$'])
            && (!game.moves().is_empty() || !statement.starts_with(['V', 'N', 'P', '+', '-']))
        {
            return Err(Damage::at_line(number, format!("`{}` is not CSA", excerpt(statement))));
        }
    }
    let summary = all().find_map(summary);
    let stated = stated
        .filter(|ending| *ending != Ending::UNFINISHED)
        .or(summary)
        .unwrap_or(Ending::UNFINISHED);
    // The move that lost a game by a foul may stand in its record.
    let ending = match foul {
        Some(damage) if stated.reason != Reason::IllegalMove => return Err(damage),
        Some(_) => Ending::loss(game.turn(), Reason::IllegalMove),
        None => settle(&game, stated),
    };
    let mut record = GameRecord::of(&game, ending);
    record.names = ["N+", "N-"]
        .map(|key| all().find_map(|line| line.strip_prefix(key)).unwrap_or("").to_owned());
    attach_scores(
        &mut record,
        &game.states(),
        &comments,
        &all().filter(|line| is_move(line)).collect::<Vec<_>>(),
    );
    Ok(record)
}

fn start_position<'a>(
    statements: impl Iterator<Item = &'a str> + Clone,
) -> Result<PositionState, String> {
    let header = statements.clone().take_while(|statement| !is_move(statement));
    let diagram: Vec<&str> =
        header.clone().filter(|statement| statement.starts_with('P')).collect();
    let rows = diagram.iter().filter(|line| line.as_bytes().get(1).is_some_and(u8::is_ascii_digit));
    let squares = |row: &&str| row.matches(['*', '+', '-']).count();
    if !matches!(rows.clone().count(), 0 | 9) || rows.clone().any(|row| squares(row) != 9) {
        return Err("the diagram does not have nine rows of nine squares".into());
    }
    let mut state = if matches!(diagram[..], [] | ["PI"]) {
        *setup::START
    } else {
        // Either side to move might be refused here, so the check comes last.
        let text = diagram.join("\n").replace("00AL", "");
        let record =
            catch_panic(|| parse_csa_str(&text))?.map_err(|cause| excerpt(&cause.to_string()))?;
        rsshogi::board::parse_sfen(record.init_position_sfen())
            .map_err(|cause| cause.to_string())?
    };
    let first_mover =
        statements.clone().find(|statement| matches!(*statement, "+" | "-") || is_move(statement));
    state.side_to_move = if first_mover.is_some_and(|text| text.starts_with('-')) {
        Color::WHITE
    } else {
        Color::BLACK
    };
    setup::check(&state)?;
    if let Some(line) = diagram.iter().find(|line| line.contains("00AL")) {
        for kind in HandPiece::iter() {
            let placed = setup::pieces(&state)
                .filter(|(_, piece)| piece.piece_type().demote() == kind.to_piece_type())
                .count();
            let held: u32 = state.hands.iter().map(|hand| hand.count(kind)).sum();
            let rest = u32::from(setup::FULL_SET[kind.to_index() + 1]) - placed as u32 - held;
            state.hands[usize::from(line.starts_with("P-"))].add(kind, rest);
        }
    }
    Ok(state)
}

/// Each marker, and what it means when `turn` is to move. Writing takes the first that fits.
fn markers(turn: Color) -> [(&'static str, Ending); 11] {
    [
        ("TORYO", Ending::loss(turn, Reason::Resignation)),
        ("TSUMI", Ending::loss(turn, Reason::Mate)),
        ("KACHI", Ending::win(turn, Reason::Declaration)),
        ("SENNICHITE", Ending::draw(Reason::Repetition)),
        ("JISHOGI", Ending::draw(Reason::Impasse)),
        ("MAX_MOVES", Ending::draw(Reason::MoveLimit)),
        ("TIME_UP", Ending::loss(turn, Reason::TimeLoss)),
        ("ILLEGAL_MOVE", Ending::loss(turn, Reason::IllegalMove)),
        ("+ILLEGAL_ACTION", Ending::loss(Color::BLACK, Reason::IllegalMove)),
        ("-ILLEGAL_ACTION", Ending::loss(Color::WHITE, Reason::IllegalMove)),
        ("CHUDAN", Ending::UNFINISHED),
    ]
}

/// Reads a record's `%` marker or a server's `#` message.
fn ending(statement: &str, turn: Color) -> Option<Ending> {
    let name = match &statement[1..] {
        "RESIGN" => "TORYO",
        "HIKIWAKE" => "JISHOGI",
        "OUTE_SENNICHITE" => "SENNICHITE",
        name => name,
    };
    let known =
        markers(turn).into_iter().find(|&(marker, _)| marker == name).map(|(_, ending)| ending);
    known.or(statement.starts_with('%').then_some(Ending::UNFINISHED))
}

/// Reads shogi-server's `'summary:REASON:BLACK RESULT:WHITE RESULT`.
fn summary(statement: &str) -> Option<Ending> {
    let (reason, results) = statement.strip_prefix("'summary:")?.split_once(':')?;
    let winner = match results.rsplit_once(' ')?.1 {
        "lose" => Some(Color::BLACK),
        "win" => Some(Color::WHITE),
        _ => None,
    };
    let reason = match (reason, winner) {
        ("toryo", Some(_)) => Reason::Resignation,
        ("kachi", Some(_)) => Reason::Declaration,
        ("oute_sennichite", Some(_)) => Reason::PerpetualCheck,
        ("time up", Some(_)) => Reason::TimeLoss,
        ("abnormal", Some(_)) => Reason::Crash,
        ("hang", Some(_)) => Reason::Hang,
        (_, Some(_)) => Reason::IllegalMove,
        ("sennichite", None) => Reason::Repetition,
        ("max_moves", None) => Reason::MoveLimit,
        (_, None) => return None,
    };
    Some(Ending { winner, reason })
}

/// Takes each `'** SCORE LINE...` with the number of moves before it. The standard puts a comment
/// after its move; some engines put it before, and then every line starts with the next move.
fn attach_scores(
    record: &mut GameRecord,
    states: &[PositionState],
    comments: &[(usize, &str)],
    moves: &[&str],
) {
    const ENOUGH_TO_TELL: usize = 8;
    let foretold: Vec<bool> = comments
        .iter()
        .filter_map(|&(after, text)| Some(text.split_whitespace().nth(1)? == *moves.get(after)?))
        .collect();
    let precedes = foretold.len() >= ENOUGH_TO_TELL
        && !foretold.contains(&false)
        && comments.windows(2).all(|pair| pair[1].0 != pair[0].0 + 1);
    for &(after, text) in comments {
        let Some(index) =
            after.checked_sub(usize::from(!precedes)).filter(|&index| index < states.len())
        else {
            continue;
        };
        let value = text.trim_start_matches("評価値=").split_whitespace().next();
        let ply = &mut record.plies[index];
        ply.score = value.and_then(|value| score_from_text(value, &states[index])).or(ply.score);
    }
}

pub fn encode(record: &GameRecord) -> String {
    let mut game = Game::new(&record.start);
    let mut lines = vec!["V2.2".to_owned()];
    let names = ["N+", "N-"].iter().zip(&record.names).filter(|(_, name)| !name.is_empty());
    lines.extend(names.map(|(key, name)| format!("{key}{}", excerpt(name))));
    lines.push(if record.start == *setup::START {
        "PI\n+".into()
    } else {
        // rsshogi sets an empty square's star one column left of the standard.
        board_to_csa(game.position()).replace("*  ", " * ")
    });
    for ply in &record.plies {
        let (turn, mv) = (game.turn(), game.position().move32_from_move(ply.mv));
        let text = mv.to_csa().expect("the move is legal");
        lines.push(format!(
            "{}{}",
            if turn == Color::BLACK { '+' } else { '-' },
            text.trim_start_matches(['+', '-'])
        ));
        lines.extend(ply.score.map(|score| format!("'** {}", score.flipped_for(turn))));
        game.play(ply.mv).expect("the move is legal");
    }
    let Ending { winner, reason } = record.ending;
    let nearest = match reason {
        Reason::NoLegalMove => Ending { winner, reason: Reason::Mate },
        Reason::PerpetualCheck if settle(&game, Ending::UNFINISHED) == record.ending => {
            Ending::draw(Reason::Repetition)
        }
        _ => record.ending,
    };
    match markers(game.turn()).into_iter().find(|&(_, ending)| ending == nearest) {
        Some((marker, _)) => lines.push(format!("%{marker}")),
        None => {
            let cause = match reason {
                Reason::Crash => "abnormal",
                Reason::Hang => "hang",
                Reason::TimeLoss => "time up",
                _ => "toryo",
            };
            let [black, white] =
                if winner == Some(Color::BLACK) { ["win", "lose"] } else { ["lose", "win"] };
            lines.push(format!("%CHUDAN\n'summary:{cause}:black {black}:white {white}"));
        }
    }
    lines.join("\n") + "\n"
}
