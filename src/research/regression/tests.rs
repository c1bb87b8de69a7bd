//! Regression on games that were played by known piece values.

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::data::{Dataset, GameRecord, ReadOptions, testing};
use crate::model::Model;
use crate::nn::tests::cpu;
use crate::pipeline::offline::OfflineJob;
use crate::pipeline::tests::{metric, recipe};
use crate::shogi::{
    Color, Ending, Game, HandPiece, Move, PositionState, Reason, advance, legal_moves, state_of,
};
use crate::support::Silent;
use crate::support::random::{self, Random};
use crate::train::hooks::HookList;

/// The pieces in hand, in the order of the feature set.
const KINDS: [HandPiece; 7] = {
    use HandPiece as H;
    [H::PAWN, H::LANCE, H::KNIGHT, H::SILVER, H::GOLD, H::BISHOP, H::ROOK]
};

/// Both armies mixed on the middle ranks. Only a choice between captures says which is worth more,
/// and greedy games from the usual start seldom offer one.
fn melee(random: &mut Random) -> Game {
    loop {
        let mut squares = *b"PPPPLLLLNNNNSSSSGGGGBBRR111";
        squares.shuffle(random);
        for square in &mut squares {
            if random.random() {
                square.make_ascii_lowercase();
            }
        }
        let ranks: Vec<_> = squares.chunks(9).map(String::from_utf8_lossy).collect();
        let game = Game::from_usi(&format!("sfen 4k4/9/9/{}/9/9/4K4 b - 1", ranks.join("/")));
        if let Ok(game) = game {
            return game;
        }
    }
}

/// A game between two players who see one move ahead, by `values` for the pieces in hand.
fn made_up_game(values: [i32; 7], seed: u64) -> GameRecord {
    let lead = |state: &PositionState, side: Color| -> i32 {
        let held =
            |side: Color, kind: usize| state.hands[side.to_index()].count(KINDS[kind]) as i32;
        (0..7).map(|kind| values[kind] * (held(side, kind) - held(side.flip(), kind))).sum()
    };
    let mut random = random::stream(seed, "test", 0);
    let mut game = melee(&mut random);
    while game.ending(12).is_none() {
        let mut moves: Vec<Move> =
            legal_moves(game.position()).iter().map(|mv| mv.to_move()).collect();
        moves.shuffle(&mut random);
        let best = moves.into_iter().max_by_key(|&mv| {
            let mut after = state_of(game.position());
            advance(&mut after, mv);
            lead(&after, game.turn())
        });
        game.play(best.unwrap()).unwrap();
    }
    let is_behind = lead(&state_of(game.position()), Color::BLACK) < 0;
    let loser = if is_behind { Color::BLACK } else { Color::WHITE };
    GameRecord::of(&game, Ending::loss(loser, Reason::Resignation))
}

#[test]
fn it_recovers_the_order_that_made_up_games_were_played_by() {
    for values in [[1, 3, 4, 5, 6, 8, 10], [4, 9, 1, 7, 5, 2, 3]] {
        let folder = tempfile::tempdir().unwrap();
        let games: Vec<_> = (0..1000).map(|seed| made_up_game(values, seed)).collect();
        let path = testing::write(&folder.path().join("games.pack"), &games);
        let dataset = Dataset::open(&[path], ReadOptions::default()).unwrap();
        let out = folder.path().join("run");
        // These players see no recapture.
        let recipe = &recipe("regression", "regression.quiescence=false");
        let job = OfflineJob {
            recipe,
            dataset: &dataset,
            out: &out,
            stop_after: None,
            device: &cpu(),
            monitor: &Silent,
        };
        super::train(&job, &mut HookList::default()).unwrap();

        let model = Model::open(&out).unwrap().into_checkpoint().unwrap();
        let weights = model.layer("output").weight;
        let mut known = [0, 1, 2, 3, 4, 5, 6];
        let mut found = known;
        known.sort_by_key(|&kind| values[kind]);
        found.sort_by(|&one, &other| weights[one].total_cmp(&weights[other]));
        assert!(found == known && weights[found[0]] > 0.0, "{weights:?}");
        assert!(metric(&out, "order", "satisfied").last() > Some(&0.99));
    }
}
