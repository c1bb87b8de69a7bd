//! What the move policy knows about a quiet move. Squares are as the mover sees them.

use crate::shogi::{
    Bitboard, Color, Coverage, HandPiece, Move32, PieceType as P, Position, Square, attacks,
    count_in, pushed, squares,
};

/// The number of values of [`kind_of`].
pub const KINDS: usize = 24;
/// The kinds from this one on are drops.
pub const FIRST_DROP: usize = 16;
/// The places of one square beside another: its distance in files, and its difference in ranks.
const OFFSETS: usize = 9 * 17;
/// The combinations of the bits of [`Control`].
const CONTROLS: usize = 64;
/// The combinations of the classes of [`Surroundings::threats`].
const THREATS: usize = 16;

/// A group of features, of which a move has at most one. Each kind of move has its own weights for it.
#[derive(Clone, Copy)]
pub struct Group {
    pub name: &'static str,
    pub first: usize,
    pub length: usize,
}

impl Group {
    const fn then(self, name: &'static str, length: usize) -> Self {
        Self { name, first: self.first + self.length, length }
    }
}

const TO: Group = Group { name: "to", first: 0, length: Square::COUNT };
const TO_ENEMY_KING: Group = TO.then("to.enemy_king", OFFSETS);
const TO_OWN_KING: Group = TO_ENEMY_KING.then("to.own_king", OFFSETS);
const TO_LAST_MOVE: Group = TO_OWN_KING.then("to.last_move", OFFSETS);
const FROM_ENEMY_KING: Group = TO_LAST_MOVE.then("from.enemy_king", OFFSETS);
const FROM_OWN_KING: Group = FROM_ENEMY_KING.then("from.own_king", OFFSETS);
/// The move's direction and length, without and with promotion.
const STEP: Group = FROM_OWN_KING.then("step", 2 * OFFSETS);
/// Out of check and in check.
const TO_CONTROL: Group = STEP.then("to.control", 2 * CONTROLS);
const FROM_CONTROL: Group = TO_CONTROL.then("from.control", CONTROLS);
const PIECE_AHEAD: Group = FROM_CONTROL.then("piece_ahead", 32);
/// For each combination of whether the square is attacked and whether it is defended.
const THREAT: Group = PIECE_AHEAD.then("threat", 4 * THREATS);
/// For a drop, the size of the hand and how many of the kind it has.
const HAND: Group = THREAT.then("hand", 8 * 4);

pub const GROUPS: [Group; 12] = [
    TO,
    TO_ENEMY_KING,
    TO_OWN_KING,
    TO_LAST_MOVE,
    FROM_ENEMY_KING,
    FROM_OWN_KING,
    STEP,
    TO_CONTROL,
    FROM_CONTROL,
    PIECE_AHEAD,
    THREAT,
    HAND,
];
/// The number of features for each kind of move.
pub const FEATURES: usize = HAND.first + HAND.length;

/// By colour and by two squares, the place of the second beside the first.
static OFFSET: [[[u8; Square::COUNT]; Square::COUNT]; 2] = {
    let mut table = [[[0; Square::COUNT]; Square::COUNT]; 2];
    let mut pair = 0;
    while pair < Square::COUNT * Square::COUNT {
        let (first, second) = (pair / Square::COUNT, pair % Square::COUNT);
        let files = (first / 9).abs_diff(second / 9);
        table[0][first][second] = (17 * files + 8 + second % 9 - first % 9) as u8;
        table[1][first][second] = (17 * files + 8 + first % 9 - second % 9) as u8;
        pair += 1;
    }
    table
};

/// The piece that `mv` leaves on its square, and whether it is a drop.
#[inline(always)]
pub fn kind_of(mv: Move32) -> usize {
    mv.piece_after_move().piece_type().to_index() % 16 + FIRST_DROP * usize::from(mv.is_drop())
}

/// For each square, a bit for each of these: the mover attacks it, and more than once; the enemy attacks
/// it without its king, and more than once; an enemy pawn attacks it; the enemy king does.
struct Control([u8; 88]);

impl Control {
    const OURS: u8 = 1;
    const OURS_TWICE: u8 = 2;
    const THEIRS: u8 = 4 | 32;

    #[inline(always)]
    fn of(planes: [Bitboard; 6]) -> Self {
        /// Each bit of a byte as a byte of its own.
        static SPREAD: [u64; 256] = {
            let mut table = [0; 256];
            let mut byte = 1;
            while byte < 256 {
                table[byte] = table[byte / 2] << 8 | byte as u64 & 1;
                byte += 1;
            }
            table
        };
        let mut words = [0_u64; 11];
        for (bit, plane) in planes.into_iter().enumerate() {
            for (word, byte) in words.iter_mut().zip(plane.packed_bits().to_le_bytes()) {
                *word |= SPREAD[usize::from(byte)] << bit;
            }
        }
        Self(bytemuck::cast(words.map(u64::to_le)))
    }
}

/// All that the features of a position's moves have in common.
pub struct Surroundings<'a> {
    pub(super) position: &'a Position,
    offsets: &'static [[u8; Square::COUNT]; Square::COUNT],
    enemy_king: &'static [u8; Square::COUNT],
    own_king: &'static [u8; Square::COUNT],
    last_move: &'static [u8; Square::COUNT],
    control: Control,
    /// The first feature of `TO_CONTROL` that applies.
    first_control: usize,
    hand_size: usize,
    /// By kind of piece, the squares from which it would attack: the king, a rook or bishop, a gold or
    /// silver that is defended, and any smaller piece but a pawn that is not.
    threats: [[Bitboard; 4]; 16],
}

impl<'a> Surroundings<'a> {
    /// `last_move` is the opponent's, or anything that is no normal move.
    #[inline(always)]
    pub fn of(position: &'a Position, last_move: Move32) -> Self {
        /// No quiet move ends on the square of the last move, so that place is free to stand for none.
        static NO_LAST_MOVE: [u8; Square::COUNT] = [8; Square::COUNT];
        let us = position.turn();
        let them = us.flip();
        let occupied = position.pieces();
        let [own_king, enemy_king] = [us, them].map(|side| position.king_square(side));
        let ours = Coverage::with_king(position, us, occupied);
        let theirs = Coverage::of_pieces(position, them, occupied);
        let by_pawns = pushed(position.pieces_for(P::PAWN, them), them);
        let by_king = attacks(P::KING, them, enemy_king, occupied);
        let planes =
            [ours.any(), ours.several(), theirs.any(), theirs.several(), by_pawns, by_king];
        let offsets = &OFFSET[us.to_index()];
        let hand = position.hand(us);
        let pieces_held: u32 = HandPiece::iter().map(|kind| hand.count(kind)).sum();
        Self {
            position,
            offsets,
            enemy_king: &offsets[enemy_king.to_index()],
            own_king: &offsets[own_king.to_index()],
            last_move: if last_move.is_normal() {
                &offsets[last_move.to_sq().to_index()]
            } else {
                &NO_LAST_MOVE
            },
            control: Control::of(planes),
            first_control: TO_CONTROL.first + CONTROLS * usize::from(position.is_in_check()),
            hand_size: (pieces_held - hand.count(HandPiece::PAWN)).min(7) as usize,
            threats: threats(position, theirs.any() | by_king),
        }
    }

    /// Gives `visit` the number of each feature of the quiet move `mv`.
    #[inline(always)]
    pub fn for_each_feature(&self, mv: Move32, mut visit: impl FnMut(usize)) {
        let to = mv.to_sq().to_index();
        let kind = mv.piece_after_move().piece_type();
        self.for_each_target_feature(to, &mut visit);
        visit(self.no_threat(to, mv.is_drop()) + self.threat(kind, to));
        if mv.is_drop() {
            visit(self.hand_feature(kind));
        } else {
            let from = mv.from_sq().to_index();
            let step = usize::from(self.offsets[from][to]);
            visit(STEP.first + OFFSETS * usize::from(mv.is_promotion()) + step);
            visit(FROM_ENEMY_KING.first + usize::from(self.enemy_king[from]));
            visit(FROM_OWN_KING.first + usize::from(self.own_king[from]));
            visit(FROM_CONTROL.first + usize::from(self.control.0[from]));
        }
    }

    /// The features that all moves to the square `to` have.
    #[inline(always)]
    pub(super) fn for_each_target_feature(&self, to: usize, mut visit: impl FnMut(usize)) {
        let seen = if self.position.turn() == Color::BLACK { to } else { Square::COUNT - 1 - to };
        visit(TO.first + seen);
        visit(TO_ENEMY_KING.first + usize::from(self.enemy_king[to]));
        visit(TO_OWN_KING.first + usize::from(self.own_king[to]));
        visit(TO_LAST_MOVE.first + usize::from(self.last_move[to]));
        visit(PIECE_AHEAD.first + self.piece_ahead(to, seen));
        visit(self.first_control + usize::from(self.control.0[to]));
    }

    /// The feature of `THREAT` for a move to `to` that threatens nothing. A [`threat`](Self::threat)
    /// is added to it.
    #[inline(always)]
    pub(super) fn no_threat(&self, to: usize, is_drop: bool) -> usize {
        let control = self.control.0[to];
        // A piece that moves is itself one of those that attack its new square.
        let support = if is_drop { Control::OURS } else { Control::OURS_TWICE };
        let safety =
            2 * usize::from(control & Control::THEIRS != 0) + usize::from(control & support != 0);
        THREAT.first + THREATS * safety
    }

    /// The squares from which a piece of `kind` threatens anything.
    #[inline(always)]
    pub(super) fn threatening_squares(&self, kind: P) -> Bitboard {
        let [king, majors, generals, minors] = self.threats[kind.to_index() % 16];
        king | majors | generals | minors
    }

    #[inline(always)]
    pub(super) fn hand_feature(&self, kind: P) -> usize {
        let held = count_in(self.position.hand(self.position.turn()), kind);
        HAND.first + 4 * self.hand_size + held.min(3) as usize
    }

    /// The piece in front of `to`, numbered as if the mover were Black.
    #[inline(always)]
    fn piece_ahead(&self, to: usize, seen: usize) -> usize {
        let us = self.position.turn();
        let step = usize::from(!seen.is_multiple_of(9));
        let ahead = if us == Color::BLACK { to - step } else { to + step };
        let piece = self.position.piece_on(Square::from_index(ahead));
        let flip = if piece.is_empty() { 0 } else { 16 * us.to_index() };
        (piece.to_index() ^ flip) % 32
    }

    #[inline(always)]
    pub(super) fn threat(&self, kind: P, to: usize) -> usize {
        let (part, bit) = if to < 63 { (0, to) } else { (1, to - 63) };
        let classes = self.threats[kind.to_index() % 16].iter().enumerate();
        classes.map(|(class, squares)| (squares.parts()[part] as usize >> bit & 1) << class).sum()
    }
}

/// See [`Surroundings::threats`].
#[inline(always)]
fn threats(position: &Position, defended: Bitboard) -> [[Bitboard; 4]; 16] {
    let them = position.turn().flip();
    let occupied = position.pieces();
    let theirs = position.pieces_by_color(them);
    let majors = position.bishop_horse() | position.rook_dragon();
    let generals = position.golds() | position.pieces_by_type(P::SILVER);
    let minors = generals | position.pieces_by_type(P::LANCE) | position.pieces_by_type(P::KNIGHT);
    let classes =
        [position.pieces_by_type(P::KING), majors, generals & defended, minors & !defended];

    let mut threats = [[Bitboard::EMPTY; 4]; 16];
    for (class, targets) in classes.into_iter().enumerate() {
        for target in squares(targets & theirs) {
            // A piece attacks the target from where the enemy's like piece there would attack.
            let mut add =
                |kind: P| threats[kind.to_index()][class] |= attacks(kind, them, target, occupied);
            add(P::PAWN);
            add(P::LANCE);
            add(P::KNIGHT);
            add(P::SILVER);
            add(P::GOLD);
            add(P::BISHOP);
            add(P::ROOK);
            add(P::KING);
        }
        let by_king = threats[P::KING.to_index()][class];
        threats[P::HORSE.to_index()][class] = threats[P::BISHOP.to_index()][class] | by_king;
        threats[P::DRAGON.to_index()][class] = threats[P::ROOK.to_index()][class] | by_king;
    }
    for promoted in [P::PRO_PAWN, P::PRO_LANCE, P::PRO_KNIGHT, P::PRO_SILVER] {
        threats[promoted.to_index()] = threats[P::GOLD.to_index()];
    }
    threats
}
