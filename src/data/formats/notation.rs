//! Moves as Japanese records describe them, such as `７六歩(77)`, `同　銀` or `５二金右`.

use super::builder::BadMove;
use crate::shogi::{Color, Game, HandPiece, Move, Piece, PieceType, Square, legal_moves};

const UNREADABLE: BadMove = BadMove::Unclear("cannot be read");
const AMBIGUOUS: BadMove = BadMove::Unclear("could be more than one move");

/// The names of the pieces. Longer names come before those that they start with.
const PIECES: [(&str, PieceType); 19] = [
    ("成香", PieceType::PRO_LANCE),
    ("成桂", PieceType::PRO_KNIGHT),
    ("成銀", PieceType::PRO_SILVER),
    ("歩", PieceType::PAWN),
    ("香", PieceType::LANCE),
    ("桂", PieceType::KNIGHT),
    ("銀", PieceType::SILVER),
    ("金", PieceType::GOLD),
    ("角", PieceType::BISHOP),
    ("飛", PieceType::ROOK),
    ("玉", PieceType::KING),
    ("王", PieceType::KING),
    ("と", PieceType::PRO_PAWN),
    ("杏", PieceType::PRO_LANCE),
    ("圭", PieceType::PRO_KNIGHT),
    ("全", PieceType::PRO_SILVER),
    ("馬", PieceType::HORSE),
    ("龍", PieceType::DRAGON),
    ("竜", PieceType::DRAGON),
];

/// Which of several pieces moved, from its owner's view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Qualifier {
    Forward,
    Backward,
    Sideways,
    Straight,
    FromRight,
    FromLeft,
}

/// Where a record says that a piece came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Square(Square),
    Hand,
    /// No origin is given: a piece on the board if one can make the move, and else a drop.
    Unstated,
    /// No origin is given, in a record that leaves it out for drops alone.
    LikelyHand,
    /// No origin is given, in a record that marks both drops and origins, so neither is likelier.
    Lost,
}

/// All that a record says about a move.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MoveText {
    pub mover: Option<Color>,
    /// The destination, or `None` for that of the move before.
    pub to: Option<Square>,
    /// The piece that moves, before any promotion.
    pub piece: PieceType,
    pub origin: Origin,
    pub qualifiers: Vec<Qualifier>,
    pub promotes: bool,
}

/// The value of an ASCII, a full-width or a kanji digit from 1 to 9.
pub fn digit(c: char) -> Option<u8> {
    ["123456789", "１２３４５６７８９", "一二三四五六七八九"]
        .iter()
        .find_map(|digits| digits.chars().position(|known| known == c))
        .map(|index| index as u8 + 1)
}

/// The square at `file` and `rank`, which count from 1.
pub fn square(file: u8, rank: u8) -> Option<Square> {
    let is_on_board = (1..=9).contains(&file) && (1..=9).contains(&rank);
    is_on_board.then(|| Square::from_index(usize::from(9 * (file - 1) + rank - 1)))
}

pub fn side_of_mark(mark: char) -> Option<Color> {
    match mark {
        '▲' | '☗' | '▼' => Some(Color::BLACK),
        '△' | '☖' | '▽' => Some(Color::WHITE),
        _ => None,
    }
}

/// `kind` as a piece in hand, if a hand can hold it.
pub fn hand_piece(kind: PieceType) -> Option<HandPiece> {
    if kind.is_hand_piece() { HandPiece::from_piece_type(kind) } else { None }
}

/// Takes a piece's name off the front of `text`.
pub fn take_piece(text: &mut &str) -> Option<PieceType> {
    let &(name, piece) = PIECES.iter().find(|(name, _)| text.starts_with(name))?;
    *text = &text[name.len()..];
    Some(piece)
}

fn take_square(text: &mut &str) -> Option<Square> {
    let mut chars = text.chars();
    let file = digit(chars.next()?)?;
    let rank = digit(chars.next()?)?;
    let square = square(file, rank)?;
    *text = chars.as_str();
    Some(square)
}

/// Takes the first of `words` that `text` starts with, and the spaces after it.
fn take(text: &mut &str, words: &[&str]) -> bool {
    let Some(rest) = words.iter().find_map(|word| text.strip_prefix(word)) else { return false };
    *text = rest.trim_start();
    true
}

/// Takes an origin in brackets, such as `(77)`, off the front of `text`.
fn take_origin(text: &mut &str) -> Option<Origin> {
    if take(text, &["(00)"]) {
        return Some(Origin::Hand);
    }
    let mut rest = *text;
    if take(&mut rest, &["(", "（"])
        && let Some(from) = take_square(&mut rest)
        && take(&mut rest, &[")", "）"])
    {
        *text = rest;
        return Some(Origin::Square(from));
    }
    None
}

impl MoveText {
    /// Reads one move. The time that it took may follow.
    pub fn parse(text: &str) -> Result<Self, BadMove> {
        let mut rest = text.trim();
        let mover = rest.chars().next().and_then(side_of_mark);
        rest = rest.trim_start_matches(|c| side_of_mark(c).is_some()).trim_start();
        let to = take_square(&mut rest);
        let is_recapture = take(&mut rest, &["同", "仝"]);
        let to = to.or_else(|| take_square(&mut rest));
        let piece =
            take_piece(&mut rest).filter(|_| to.is_some() || is_recapture).ok_or(UNREADABLE)?;
        let mut parsed = Self {
            mover,
            to,
            piece,
            origin: Origin::Unstated,
            qualifiers: Vec::new(),
            promotes: false,
        };
        rest = parsed.read_suffixes(rest.trim_start());
        if let Some(origin) = take_origin(&mut rest) {
            parsed.origin = origin;
        }
        if is_time(rest) { Ok(parsed) } else { Err(UNREADABLE) }
    }

    /// Reads the words that follow the piece's name, such as `右上成`, and returns the rest.
    fn read_suffixes<'a>(&mut self, mut rest: &'a str) -> &'a str {
        while let Some(next) = rest.chars().next() {
            if take(&mut rest, &["不成", "生"]) {
                continue;
            }
            match next {
                '上' | '行' | '入' => self.qualifiers.push(Qualifier::Forward),
                '引' | '下' => self.qualifiers.push(Qualifier::Backward),
                '寄' => self.qualifiers.push(Qualifier::Sideways),
                '直' => self.qualifiers.push(Qualifier::Straight),
                '右' => self.qualifiers.push(Qualifier::FromRight),
                '左' => self.qualifiers.push(Qualifier::FromLeft),
                '成' => self.promotes = true,
                '打' => self.origin = Origin::Hand,
                // An interposed piece, in mate problems.
                '合' => {}
                _ => break,
            }
            rest = rest[next.len_utf8()..].trim_start();
        }
        rest
    }

    /// The move that this text describes in `game`. It may still be illegal.
    pub fn resolve(&self, game: &Game) -> Result<Move, BadMove> {
        if self.mover.is_some_and(|mover| mover != game.turn()) {
            return Err(BadMove::Illegal);
        }
        let to = self.to.or(game.moves().last().map(|mv| mv.to_sq()));
        let to =
            to.ok_or(BadMove::Unclear("goes to the square of a move that is not in the record"))?;
        let board = game.position().board_array();
        let is_named = |from: Square| board.get(from) == Piece::from_parts(game.turn(), self.piece);
        let drop =
            (self.piece.is_hand_piece() && !self.promotes).then(|| Move::drop(self.piece, to));
        match self.origin {
            Origin::Square(from) if !is_named(from) => return Err(BadMove::Illegal),
            Origin::Square(from) if self.promotes => return Ok(Move::promotion(from, to)),
            Origin::Square(from) => return Ok(Move::normal(from, to)),
            Origin::Hand => return drop.ok_or(BadMove::Illegal),
            Origin::Unstated | Origin::LikelyHand | Origin::Lost => {}
        }
        let mut moves: Vec<Move> =
            legal_moves(game.position()).iter().map(|mv| mv.to_move()).collect();
        let drop = drop.filter(|drop| moves.contains(drop) && self.qualifiers.is_empty());
        moves.retain(|mv| {
            !mv.is_drop()
                && mv.to_sq() == to
                && is_named(mv.from_sq())
                && mv.is_promotion() == self.promotes
        });
        self.apply_qualifiers(&mut moves, game.turn());
        match (&moves[..], drop, self.origin) {
            ([], Some(drop), _) | (_, Some(drop), Origin::LikelyHand) => Ok(drop),
            ([], None, _) => Err(BadMove::Illegal),
            ([_, _, ..], ..) | (_, Some(_), Origin::Lost) => Err(AMBIGUOUS),
            (&[only], ..) => Ok(only),
        }
    }

    /// Keeps the `moves` that agree with the qualifiers.
    fn apply_qualifiers(&self, moves: &mut Vec<Move>, mover: Color) {
        let offset = |mv: &Move| StartOffset::of(*mv, mover);
        // For a horse or a dragon, right and left compare the pieces with each other.
        let is_promoted_major = matches!(self.piece, PieceType::HORSE | PieceType::DRAGON);
        moves.retain(|mv| {
            let StartOffset { left, behind } = offset(mv);
            self.qualifiers.iter().all(|qualifier| match qualifier {
                Qualifier::Forward => behind > 0,
                Qualifier::Backward => behind < 0,
                Qualifier::Sideways => behind == 0,
                Qualifier::Straight => left == 0 && (behind > 0 || is_promoted_major),
                Qualifier::FromRight => left <= 0 || is_promoted_major,
                Qualifier::FromLeft => left >= 0 || is_promoted_major,
            })
        });
        let lefts = moves.iter().map(|mv| offset(mv).left);
        let outermost = if self.qualifiers.contains(&Qualifier::FromRight) {
            lefts.min()
        } else if self.qualifiers.contains(&Qualifier::FromLeft) {
            lefts.max()
        } else {
            return;
        };
        moves.retain(|mv| Some(offset(mv).left) == outermost);
    }
}

/// How far left of its destination, and how far behind it, a move starts in its player's view.
struct StartOffset {
    left: i8,
    behind: i8,
}

impl StartOffset {
    fn of(mv: Move, mover: Color) -> Self {
        let mv = if mover == Color::BLACK { mv } else { mv.flip() };
        Self {
            left: mv.from_sq().file().raw() - mv.to_sq().file().raw(),
            behind: mv.from_sq().rank().raw() - mv.to_sq().rank().raw(),
        }
    }
}

/// Whether `text` is empty or a time such as `( 0:01/00:00:07)`. The `+` that marks a variation
/// may follow.
pub fn is_time(text: &str) -> bool {
    let text = text.trim_end_matches(['+', ' ']).trim_start();
    let has_only_time =
        text.chars().all(|c| c.is_ascii_digit() || c.is_whitespace() || "()（）:/.-".contains(c));
    text.is_empty() || (has_only_time && (text.starts_with(['(', '（']) || text.contains(':')))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::testing::random_game;

    #[test]
    fn every_legal_move_is_found_again_from_rsshogis_notation() {
        let mut qualified = 0;
        for played in (0..12).map(|seed| random_game(seed, 300)) {
            let mut game = Game::new(played.start());
            for &next in played.moves() {
                for mv in legal_moves(game.position()).iter().step_by(3) {
                    let text = mv.to_ki2(game.position()).unwrap();
                    let parsed = MoveText::parse(&text).ok().unwrap();
                    qualified += parsed.qualifiers.len();
                    assert_eq!(
                        parsed.resolve(&game).ok(),
                        Some(mv.to_move()),
                        "{text} {}",
                        game.to_usi()
                    );
                }
                game.play(next).unwrap();
            }
        }
        assert!(qualified > 500, "{qualified}");
    }
}
