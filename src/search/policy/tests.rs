use super::*;
use crate::shogi::generation::quiet_moves;
use crate::shogi::testing::{random_game, random_states};
use crate::shogi::{Color, Game, PieceType as P, Position, Square, attacks, setup};

fn positions() -> impl Iterator<Item = Position> {
    (0..120).map(|seed| random_game(seed, seed as usize)).map(Game::into_position)
}

fn quiets(position: &Position) -> Vec<Move32> {
    let mut moves = Vec::new();
    quiet_moves(position, |mv| moves.push(mv));
    moves
}

/// The features of `mv`, each as its group's name and its number in the group.
fn found_features(position: &Position, mv: Move32) -> Vec<(&'static str, usize)> {
    let mut features = Vec::new();
    Surroundings::of(position, position.last_move()).for_each_feature(mv, |feature| {
        let group = GROUPS.iter().rfind(|group| group.first <= feature).unwrap();
        features.push((group.name, feature - group.first));
    });
    features.sort_unstable();
    features
}

fn plain_features(position: &Position, mv: Move32) -> Vec<(&'static str, usize)> {
    let us = position.turn();
    let them = us.flip();
    let seen = |square: Square| if us == Color::BLACK { square } else { square.flip() };
    let offset = |first: Square, second: Square| {
        let files = first.file().raw().abs_diff(second.file().raw());
        17 * usize::from(files)
            + (8 + seen(second).rank().raw() - seen(first).rank().raw()) as usize
    };
    let bits = |bits: &[bool]| bits.iter().rev().fold(0, |all, &bit| 2 * all + usize::from(bit));
    let attackers = |side, square| -> Vec<P> {
        let squares = position.attackers_to_color(side, square, position.pieces());
        squares.iter().map(|from| position.piece_on(from).piece_type()).collect()
    };
    let control = |square| {
        let ours = attackers(us, square).len();
        let theirs = attackers(them, square);
        let others = theirs.iter().filter(|&&kind| kind != P::KING).count();
        let [pawn, king] = [P::PAWN, P::KING].map(|kind| theirs.contains(&kind));
        bits(&[ours > 0, ours > 1, others > 0, others > 1, pawn, king])
    };

    let to = mv.to_sq();
    let kind = mv.piece_after_move().piece_type();
    let mut threats = [false; 4];
    for target in &(attacks(kind, us, to, position.pieces()) & position.pieces_by_color(them)) {
        match position.piece_on(target).piece_type() {
            P::PAWN => {}
            P::KING => threats[0] = true,
            P::BISHOP | P::ROOK | P::HORSE | P::DRAGON => threats[1] = true,
            _ if attackers(them, target).is_empty() => threats[3] = true,
            P::LANCE | P::KNIGHT => {}
            _ => threats[2] = true,
        }
    }
    let is_supported = attackers(us, to).len() > usize::from(!mv.is_drop());
    let safety = bits(&[is_supported, !attackers(them, to).is_empty()]);
    let ahead =
        attacks(P::PAWN, us, to, position.pieces()).lsb().filter(|_| seen(to).rank().raw() > 0);
    let ahead = ahead.map(|square| position.piece_on(square)).filter(|piece| !piece.is_empty());
    let ahead =
        ahead.map(|piece| piece.piece_type().to_index() + 16 * usize::from(piece.color() == them));
    let last = position.last_move();
    let [own_king, enemy_king] = [us, them].map(|side| position.king_square(side));
    let mut features = vec![
        ("to", seen(to).to_index()),
        ("to.enemy_king", offset(enemy_king, to)),
        ("to.own_king", offset(own_king, to)),
        ("to.last_move", offset(if last.is_normal() { last.to_sq() } else { to }, to)),
        ("to.control", control(to) + 64 * usize::from(position.is_in_check())),
        ("piece_ahead", ahead.unwrap_or(0)),
        ("threat", 16 * safety + bits(&threats)),
    ];
    if mv.is_drop() {
        let count = |held| position.hand(us).count(held) as usize;
        let size: usize = crate::shogi::HandPiece::iter().skip(1).map(count).sum();
        let own = count(crate::shogi::HandPiece::from_piece_type(kind).unwrap());
        features.push(("hand", 4 * size.min(7) + own.min(3)));
    } else {
        let from = mv.from_sq();
        features.extend([
            ("step", offset(from, to) + 153 * usize::from(mv.is_promotion())),
            ("from.enemy_king", offset(enemy_king, from)),
            ("from.own_king", offset(own_king, from)),
            ("from.control", control(from)),
        ]);
    }
    features.sort_unstable();
    features
}

#[test]
fn the_features_equal_their_plain_definitions() {
    for position in positions() {
        for mv in quiets(&position) {
            let sfen = position.to_sfen(None);
            assert_eq!(found_features(&position, mv), plain_features(&position, mv), "{sfen} {mv}");
        }
    }
}

#[test]
fn the_drops_logits_are_those_of_each_drop_alone() {
    let policy = MovePolicy::built_in();
    let mut drops = 0;
    for position in random_states(2000).iter().map(setup::position_of) {
        let surroundings = Surroundings::of(&position, position.last_move());
        let logits = policy.drop_logits(&surroundings);
        for mv in quiets(&position).into_iter().filter(|mv| mv.is_drop()) {
            assert_eq!(logits.get(mv), policy.logit(&surroundings, mv), "{mv}");
            drops += 1;
        }
    }
    assert!(drops > 1000, "{drops}");
}

#[test]
fn a_saved_policy_opens_unchanged_and_another_file_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("policy.safetensors");
    MovePolicy::built_in().save(&path, Existing::Replace).unwrap();
    assert!(MovePolicy::open(&path).unwrap().weights == MovePolicy::built_in().weights);

    std::fs::write(&path, crate::model::BUILT_IN).unwrap();
    let refusal = MovePolicy::open(&path).err().unwrap().to_string();
    assert!(refusal.contains("is a keiko-model file but not a keiko-move-policy"), "{refusal}");
}

#[test]
fn the_built_in_policy_forks_and_does_not_give_a_rook_away() {
    let state = setup::parse_sfen("4k4/2r1g4/9/6p2/9/9/9/9/4K4 b RN 1").unwrap();
    let position = setup::position_of(&state);
    let surroundings = Surroundings::of(&position, Move32::MOVE_NONE);
    let logit =
        |usi| MovePolicy::built_in().logit(&surroundings, position.move32_from_usi(usi).unwrap());
    assert!(logit("N*6d") > logit("N*1f") + LOGIT_UNIT);
    assert!(logit("R*1a") > logit("R*3e") + LOGIT_UNIT);
}

#[test]
fn saving_the_same_policy_again_leaves_no_backup() {
    let folder = tempfile::tempdir().unwrap();
    for _ in 0..2 {
        MovePolicy::built_in().save(&folder.path().join("policy"), Existing::BackUp).unwrap();
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}
