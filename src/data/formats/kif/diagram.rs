//! The position that a KIF or KI2 record starts from: a named handicap, or a diagram.

use crate::data::formats::notation::{digit, hand_piece, side_of_mark, square, take_piece};
use crate::shogi::{Color, Piece, PositionState, Square, setup};
use crate::support::text::excerpt;

/// For each handicap: KIF's name without its ち, JKF's name, and White's first two ranks.
const HANDICAPS: [(&str, &str, &str); 17] = [
    ("香落", "KY", "lnsgkgsn1/1r5b1"),
    ("右香落", "KY_R", "1nsgkgsnl/1r5b1"),
    ("両香落", "", "1nsgkgsn1/1r5b1"),
    ("角落", "KA", "lnsgkgsnl/1r7"),
    ("飛落", "HI", "lnsgkgsnl/7b1"),
    ("飛香落", "HIKY", "lnsgkgsn1/7b1"),
    ("二枚落", "2", "lnsgkgsnl/9"),
    ("三枚落", "3", "lnsgkgsn1/9"),
    ("四枚落", "4", "1nsgkgsn1/9"),
    ("五枚落", "5", "2sgkgsn1/9"),
    ("左五枚落", "5_L", "1nsgkgs2/9"),
    ("六枚落", "6", "2sgkgs2/9"),
    ("左七枚落", "7_L", "2sgkg3/9"),
    ("右七枚落", "7_R", "3gkgs2/9"),
    ("八枚落", "8", "3gkg3/9"),
    ("十枚落", "10", "4k4/9"),
    ("トンボ", "", "4k4/1r5b1"),
];

/// The start that KIF or JKF calls `name`.
pub fn named_start(name: &str) -> Option<PositionState> {
    if matches!(name, "" | "平手" | "HIRATE") {
        return Some(*setup::START);
    }
    let usual = usual_spelling(name);
    let (.., ranks) = HANDICAPS.iter().find(|(kif, jkf, _)| *kif == usual || *jkf == name)?;
    setup::parse_sfen(&format!("{ranks}/ppppppppp/9/9/9/PPPPPPPPP/1B5R1/LNSGKGSNL w -")).ok()
}

/// The KIF name of a handicap, as [`HANDICAPS`] spells it.
fn usual_spelling(name: &str) -> String {
    const KANJI_DIGITS: [char; 9] = ['一', '二', '三', '四', '五', '六', '七', '八', '九'];
    let in_kanji = |c: char| digit(c).map_or(c, |digit| KANJI_DIGITS[usize::from(digit) - 1]);
    let name: String =
        name.replace("10", "十").replace("１０", "十").chars().map(in_kanji).collect();
    name.trim_end_matches('ち').replace("飛車", "飛").replace("右五", "五").replace("左香", "香")
}

/// Collects what the head of a record says about its start.
pub struct Diagram {
    pub handicap: String,
    pub turn: Option<Color>,
    state: PositionState,
    rows: u8,
    has_hands: bool,
    /// Who holds every piece that is not shown.
    holds_the_rest: Option<Color>,
    /// Who made the last of the moves before the diagram.
    last_mover: Option<Color>,
}

impl Diagram {
    pub fn new() -> Self {
        Self {
            handicap: String::new(),
            turn: None,
            state: *setup::START,
            rows: 0,
            has_hands: false,
            holds_the_rest: None,
            last_mover: None,
        }
    }

    pub fn has_board(&self) -> bool {
        self.rows > 0
    }

    /// Takes what stands between the bars of a row.
    pub fn add_row(&mut self, text: &str) -> Result<(), String> {
        const BAD_ROW: &str = "a row of the diagram does not have nine squares";
        self.rows += 1;
        let mut rest = text.trim();
        for file in (1..=9).rev() {
            let owner = if rest.starts_with(['v', 'V']) { Color::WHITE } else { Color::BLACK };
            rest = rest.trim_start_matches(['v', 'V', '^']);
            let piece = match rest.strip_prefix(['・', '･']) {
                Some(after) => {
                    rest = after;
                    Piece::NONE
                }
                None => Piece::from_parts(owner, take_piece(&mut rest).ok_or(BAD_ROW)?),
            };
            let square = square(file, self.rows).ok_or("the diagram has more than nine rows")?;
            self.state.board.set(square, piece);
            rest = rest.trim_start();
        }
        if rest.is_empty() { Ok(()) } else { Err(BAD_ROW.into()) }
    }

    /// Takes a list such as `飛　金二　歩十三`.
    pub fn set_hand(&mut self, side: Color, text: &str) -> Result<(), String> {
        let mut rest = text.trim();
        if rest.contains("全") && (rest.contains("残") || rest.contains("のこり")) {
            self.holds_the_rest = Some(side);
            return Ok(());
        }
        while !matches!(rest, "" | "なし" | "無し" | "無") {
            let unreadable = || format!("`{}` is no list of pieces in hand", excerpt(text));
            let kind = take_piece(&mut rest).and_then(hand_piece).ok_or_else(unreadable)?;
            let after = rest.trim_start_matches(|c| digit(c).is_some() || "十0０".contains(c));
            let count = piece_count(&rest[..rest.len() - after.len()]).ok_or_else(unreadable)?;
            let hand = &mut self.state.hands[side.to_index()];
            *hand = hand.checked_add(kind, count).ok_or_else(unreadable)?;
            self.has_hands = true;
            rest = after.trim_start_matches(|c: char| c.is_whitespace() || "、,".contains(c));
        }
        Ok(())
    }

    /// Takes `5  ▲４五角  まで`: the moves before the diagram, and the last of them.
    pub fn set_moves_before(&mut self, text: &str) {
        let number = text.split_whitespace().next().and_then(parse_number);
        self.set_ply(number.unwrap_or(0).saturating_add(1));
        self.last_mover = text.chars().find_map(side_of_mark);
    }

    pub fn set_ply(&mut self, ply: u32) {
        self.state.ply = ply.try_into().unwrap_or(u16::MAX);
    }

    /// Who owns the piece on `square`.
    pub fn owner(&self, square: Square) -> Option<Color> {
        let piece = self.state.board.get(square);
        (!piece.is_empty()).then(|| piece.color())
    }

    /// The checked start of the game. `first_mover` is the side that the first move shows, if any.
    pub fn start(&self, first_mover: Option<Color>) -> Result<PositionState, String> {
        let named = named_start(&self.handicap);
        let mut state = match self.rows {
            0 if self.has_hands => {
                return Err("the record has pieces in hand but no diagram".into());
            }
            0 => named.ok_or_else(|| {
                format!(
                    "the handicap `{}` is unknown, and there is no diagram",
                    excerpt(&self.handicap)
                )
            })?,
            9 => {
                let stated = first_mover
                    .or(self.last_mover.map(Color::flip))
                    .or(named.map(|state| state.side_to_move));
                PositionState { side_to_move: stated.unwrap_or(Color::BLACK), ..self.state }
            }
            _ => return Err("the diagram does not have nine rows".into()),
        };
        state.side_to_move = self.turn.unwrap_or(state.side_to_move);
        setup::check(&state)?;
        if let Some(side) = self.holds_the_rest {
            setup::give_remaining_pieces(&mut state, side);
        }
        Ok(state)
    }
}

/// Reads a number of pieces in hand, such as `十三` or `13`. No number at all means 1.
fn piece_count(text: &str) -> Option<u32> {
    let count = match text.strip_prefix('十') {
        _ if text.is_empty() => 1,
        Some("") => 10,
        Some(units) => parse_number(units)?.saturating_add(10),
        None => parse_number(text)?,
    };
    (count <= setup::FULL_SET[1].into()).then_some(count)
}

/// Reads a number in digits of any width.
pub fn parse_number(text: &str) -> Option<u32> {
    if text.is_empty() {
        return None;
    }
    let mut number = 0_u32;
    for c in text.chars() {
        let value = if matches!(c, '0' | '０') { 0 } else { digit(c)? };
        number = number.checked_mul(10)?.checked_add(value.into())?;
    }
    Some(number)
}
