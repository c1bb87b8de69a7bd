//! The 129 inputs of the mate predictors, after Miwa: 64 about the attack on the enemy's king, the
//! same about the attack on the mover's, and the distance between the two. docs/mate.md lists them.

use std::sync::LazyLock;

use super::{DenseSet, DenseValues, Input, Role};
use crate::shogi::{
    Bitboard, Color, Coverage, HandPiece, PieceType as P, Position, Square, attacks, setup, squares,
};

pub const INPUTS: usize = 2 * PER_SIDE + 1;
/// What a count of 1 is worth.
pub const UNIT: f32 = 0.25;
const PER_SIDE: usize = 64;

pub static MATE: DenseSet = DenseSet {
    name: "mate",
    inputs: INPUTS,
    is_for_mover: true,
    values: |state| {
        DenseValues::from(counts(&setup::position_of(state)).map(|count| UNIT * count as f32))
    },
    of_counts: None,
    describe,
};

/// Each kind that can give check, and what it is after promoting.
const CHECKERS: [(P, P); 9] = [
    (P::PAWN, P::GOLD),
    (P::LANCE, P::GOLD),
    (P::KNIGHT, P::GOLD),
    (P::SILVER, P::GOLD),
    (P::BISHOP, P::HORSE),
    (P::ROOK, P::DRAGON),
    (P::GOLD, P::GOLD),
    (P::HORSE, P::HORSE),
    (P::DRAGON, P::DRAGON),
];

/// Three zones of the five by five squares around a king, by colour and square: its neighbours, the
/// squares level with it or in front, and the squares behind.
static ZONES: LazyLock<[[[Bitboard; 3]; 81]; 2]> = LazyLock::new(|| {
    let zones = |forward: i32, king: usize| {
        let mut zones = [Bitboard::EMPTY; 3];
        for square in (0..81).filter(|&square| square != king) {
            let aside = (square / 9).abs_diff(king / 9);
            let ahead = forward * ((square % 9) as i32 - (king % 9) as i32);
            let is_in = [
                aside <= 1 && ahead.abs() <= 1,
                aside <= 2 && (0..=2).contains(&ahead),
                aside <= 2 && (-2..0).contains(&ahead),
            ];
            for (zone, _) in zones.iter_mut().zip(is_in).filter(|(_, is_in)| *is_in) {
                zone.set(Square::from_index(square));
            }
        }
        zones
    };
    [-1, 1].map(|forward| std::array::from_fn(|king| zones(forward, king)))
});
const ZONE_SIZES: [u32; 3] = [8, 14, 10];

/// A king that is missing, as in composed problems, leaves its half at 0.
#[inline(always)]
pub fn counts(position: &Position) -> [u32; INPUTS] {
    let us = position.turn();
    let them = position.turn().flip();
    let our_king = position.pieces_for(P::KING, us);
    let their_king = position.pieces_for(P::KING, them);
    // A king cannot flee along the line that attacks it.
    let ours = Coverage::of_pieces(position, us, position.pieces() ^ their_king);
    let theirs = Coverage::of_pieces(position, them, position.pieces() ^ our_king);
    let mut counts = [0; INPUTS];
    let (halves, distance) = counts.as_chunks_mut::<PER_SIDE>();
    for (half, (attacker, king, coverage)) in halves
        .iter_mut()
        .zip([(us, their_king, [&ours, &theirs]), (them, our_king, [&theirs, &ours])])
    {
        let Some(king) = king.lsb() else { continue };
        let (surroundings, means) = half.split_at_mut(26);
        around_king(position, attacker, king, coverage, surroundings);
        checks(position, attacker, king, means);
    }
    if let Some((ours, theirs)) = our_king.lsb().zip(their_king.lsb()) {
        distance[0] = ours.distance(theirs) as u32;
    }
    counts
}

#[inline(always)]
fn around_king(
    position: &Position,
    attacker: Color,
    king: Square,
    [attack, defence]: [&Coverage; 2],
    counts: &mut [u32],
) {
    let defender = attacker.flip();
    let rank = king.to_index() as u32 % 9;
    let defenders = position.pieces_by_color(defender);
    counts[0] = (king.to_index() as u32 / 9).abs_diff(4);
    counts[1] = if defender == Color::BLACK { 8 - rank } else { rank };
    let lost = attack.exceeds(defence);
    let held = defence.exceeds(attack);
    let free = !(defenders | attack.any());
    let pinned = position.blockers_for_king(defender) & defenders;
    let zones = ZONES[defender.to_index()][king.to_index()].into_iter().zip(ZONE_SIZES);
    for (counts, (zone, size)) in counts[2..].as_chunks_mut().0.iter_mut().zip(zones) {
        *counts = [
            size - zone.count(),
            (zone & position.pieces()).count(),
            (zone & lost).count(),
            (zone & held).count(),
            (zone & free).count(),
            defence.on(zone),
            attack.on(zone),
            (zone & pinned).count(),
        ];
    }
}

/// Checks are counted by geometry alone, without asking whether they are legal.
#[inline(always)]
fn checks(position: &Position, attacker: Color, king: Square, counts: &mut [u32]) {
    let occupied = position.pieces();
    let ours = position.pieces_by_color(attacker);
    let zone = Bitboard::promotion_zone(attacker);
    let mut held = [0; 8];
    let mut drops = [0; 8];
    let mut pieces = [0; 10];
    let mut moves = [0; 10];
    // Written out, so that each copy is compiled for its one kind.
    macro_rules! count {
        ($($at:literal)*) => {$(
            let (kind, promoted) = CHECKERS[$at];
            let plain = attacks(kind, attacker.flip(), king, occupied) & !ours;
            let promoting = attacks(promoted, attacker.flip(), king, occupied) & !ours;
            let placed = if kind == P::GOLD { position.golds() } else { position.pieces_by_type(kind) };
            for from in squares(placed & ours) {
                let checking = plain | if zone.test(from) { promoting } else { promoting & zone };
                let count = (attacks(kind, attacker, from, occupied) & checking).count();
                pieces[$at] += count.min(1); moves[$at] += count;
            }
            if let Some(in_hand) = HandPiece::from_piece_type(kind) {
                let count = position.hand(attacker).count(in_hand);
                held[in_hand.to_index()] = count;
                drops[in_hand.to_index()] = count.min(1) * (plain & !occupied).count();
            }
        )*};
    }
    count!(0 1 2 3 4 5 6 7 8);
    for group in [&mut held[..], &mut drops, &mut pieces, &mut moves] {
        group[group.len() - 1] = group.iter().sum();
    }
    let mut discovered = [0; 2];
    for from in squares(position.blockers_for_king(attacker.flip()) & ours) {
        let targets = attacks(position.piece_on(from).piece_type(), attacker, from, occupied);
        discovered = [discovered[0] + 1, discovered[1] + (targets & !ours).count()];
    }
    counts[..8].copy_from_slice(&held);
    counts[8..16].copy_from_slice(&drops);
    counts[16..26].copy_from_slice(&pieces);
    counts[26..36].copy_from_slice(&moves);
    counts[36..].copy_from_slice(&discovered);
}

fn describe() -> Vec<Input> {
    const SQUARES: [&str; 8] = [
        "off the board",
        "occupied",
        "out-attacked",
        "out-defended",
        "free",
        "defences",
        "attacks",
        "pinned",
    ];
    const KINDS: [&str; 9] = ["P", "L", "N", "S", "B", "R", "G", "+B", "+R"];
    let mut half = vec!["king's file".to_owned(), "king's rank".to_owned()];
    for zone in ["next to", "before", "behind"] {
        half.extend(SQUARES.map(|name| format!("{name} {zone} the king")));
    }
    for (name, kinds) in
        [("held", 7), ("checking drops", 7), ("checking pieces", 9), ("checking moves", 9)]
    {
        half.extend(KINDS[..kinds].iter().chain(&["all"]).map(|kind| format!("{name} ({kind})")));
    }
    half.extend(["discovering pieces".into(), "discovering moves".into()]);
    let names = ["attack", "defence"]
        .into_iter()
        .flat_map(|side| half.iter().map(move |name| format!("{side}: {name}")));
    names
        .chain(["distance between the kings".into()])
        .map(|name| Input { name, role: Role::King, unit: UNIT })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::testing::random_states;

    #[test]
    fn a_known_position_has_known_counts() {
        let position =
            setup::position_of(&setup::parse_sfen("R5g1k/9/7P1/9/4S4/3B5/9/9/K8 b G2N 1").unwrap());
        let named: Vec<(String, u32)> =
            describe().into_iter().map(|input| input.name).zip(counts(&position)).collect();
        assert_eq!(describe().len(), INPUTS);
        for (name, expected) in [
            ("attack: king's file", 4),
            ("attack: off the board next to the king", 5),
            ("attack: off the board behind the king", 10),
            ("attack: free next to the king", 2),
            ("attack: defences next to the king", 2),
            ("attack: pinned before the king", 1),
            ("attack: held (all)", 3),
            ("attack: checking drops (G)", 3),
            ("attack: checking drops (N)", 0),
            ("attack: checking moves (P)", 1),
            ("attack: checking moves (R)", 1),
            ("attack: discovering pieces", 1),
            ("defence: free next to the king", 3),
            ("distance between the kings", 8),
        ] {
            assert_eq!(named.iter().find(|input| input.0 == name).unwrap().1, expected, "{name}");
        }
    }

    #[test]
    fn either_colour_sees_the_same() {
        for position in random_states(1000).iter().map(setup::position_of) {
            assert_eq!(counts(&position), counts(&position.to_flipped()));
        }
    }
}
