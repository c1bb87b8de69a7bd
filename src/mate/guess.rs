use rsshogi::board::KING_ATTACKS;
use crate::shogi::*;
pub fn p(i: usize) -> i32 { static P: std::sync::LazyLock<Vec<i32>> = std::sync::LazyLock::new(|| std::env::var("P").unwrap().split(',').map(|x| x.parse().unwrap()).collect()); P[i] }
pub struct Siege { king: Square, flights: Bitboard }
impl Siege {
    pub fn of(position: &Position) -> Self {
        let (us, them) = (position.turn(), position.turn().flip());
        let king = position.king_square(them);
        let occupied = position.pieces() ^ Bitboard::from_square(king);
        let mut flights = Bitboard::EMPTY;
        for square in &(KING_ATTACKS[king] & !position.pieces_by_color(them)) {
            if !position.is_attacked_by_color(us, square, occupied) { flights.set(square) }
        }
        Self { king, flights }
    }
    pub fn check(&self, position: &Position, mv: Move32) -> [u32; 2] {
        let (us, to) = (position.turn(), mv.to_sq());
        let occupied = position.pieces() ^ Bitboard::from_square(self.king);
        let kind = mv.piece_after_move().piece_type();
        let flights = (self.flights & !attacks(kind, us, to, occupied)).count() as i32;
        let all = position.attackers_to(to, occupied) & occupied;
        let takers = (all & position.pieces_by_color(us.flip())).count() as i32;
        let support = all.count() as i32 - takers - i32::from(!mv.is_drop());
        let gaps = i32::from(Bitboard::between(self.king, to).any());
        let captures = i32::from(!position.is_square_empty(to));
        let hangs = i32::from(support <= 0 && (takers > 0 || self.king.distance(to) == 1));
        let pn = p(0) + p(1) * flights + p(2) * takers.min(2) + p(3) * gaps + p(4) * hangs + p(5) * (1 - captures) + p(6) * i32::from(mv.is_drop());
        let heavy = i32::from(hangs == 1 && matches!(kind.demote(), PieceType::ROOK | PieceType::BISHOP) );
        let pn = pn + p(19) * heavy + p(20) * i32::from(kind == PieceType::GOLD && mv.is_drop()) + p(21) * i32::from(flights == 0 && takers == 0) + p(22) * i32::from(kind == PieceType::PAWN);
        [pn.max(1) as u32, (p(7) + p(8) * (1 - hangs)).max(1) as u32]
    }
}
pub fn evasion(position: &Position, mv: Move32) -> [u32; 2] {
    let (us, to) = (position.turn(), mv.to_sq());
    let captures = i32::from(!position.is_square_empty(to));
    let is_king = i32::from(mv.piece_after_move().piece_type() == PieceType::KING);
    let drop = i32::from(mv.is_drop());
    let all = position.attackers_to(to, position.pieces());
    let takers = (all & position.pieces_by_color(us.flip())).count() as i32;
    let support = all.count() as i32 - takers - 1 + drop;
    let safe = i32::from(is_king == 0 && support >= takers);
    let hangs = i32::from(is_king == 0 && support == 0 && takers > 0);
    [(p(9) + p(10) * captures + p(11) * is_king + p(12) * drop + p(23) * safe + p(24) * hangs).max(1) as u32, (p(13) + p(14) * captures + p(15) * is_king + p(16) * drop + p(25) * safe + p(26) * hangs).max(1) as u32]
}
