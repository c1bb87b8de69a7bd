//! A Keiko net inside another engine, with incremental updates. It needs no Burn:
//!
//! ```text
//! cargo run --release --no-default-features --example embed_engine -- [MODEL]
//! ```

use keiko::Score;
use keiko::eval::{self, Evaluator};
use keiko::shogi::{self, Move32, Position};

const MATED: Score = Score(-30_000);

/// A bare alpha-beta search, which stands for your own.
struct Search {
    position: Position,
    evaluator: Box<dyn Evaluator>,
    /// Scores each leaf from nothing, to check the other one.
    checker: Box<dyn Evaluator>,
    leaves: u64,
}

impl Search {
    fn best(&mut self, depth: u32, mut alpha: Score, beta: Score) -> (Score, Option<Move32>) {
        if depth == 0 {
            let score = self.evaluator.evaluate(&self.position);
            assert_eq!(score, self.checker.evaluate_afresh(&self.position), "the scores disagree");
            self.leaves += 1;
            return (score, None);
        }
        let mut best = None;
        for &mv in shogi::legal_moves(&self.position).iter() {
            // The evaluator hears of a move before it is made, and again when it is taken back.
            self.evaluator.push(&self.position, mv);
            self.position.apply_move32(mv);
            let score = -self.best(depth - 1, -beta, -alpha).0;
            self.position.undo_move32(mv).expect("it is the last move");
            self.evaluator.pop();
            if score > alpha {
                alpha = score;
                best = Some(mv);
            }
            if alpha >= beta {
                break;
            }
        }
        (alpha, best)
    }
}

fn main() -> keiko::Result<()> {
    // A checkpoint, a run folder or an nn.bin.
    let model = std::env::args().nth(1).unwrap_or("builtin".into());
    let mut evaluator = eval::open(&model)?;
    let moves = "startpos moves 7g7f 3c3d 5i6h 2b8h+";
    let position = shogi::parse_position(moves)?;

    evaluator.reset(&position);
    assert_eq!(evaluator.evaluate(&position), keiko::Engine::open(&model)?.evaluate(moves)?);
    // Each thread of a search takes a fork. They share the weights.
    let checker = evaluator.fork();
    let mut search = Search { position, evaluator, checker, leaves: 0 };
    let (score, best) = search.best(4, MATED, -MATED);
    let best = best.expect("there are legal moves").to_move().to_string();
    println!("{best} scores {score}; all {} leaves agree with a fresh evaluation", search.leaves);
    assert_eq!(best, "7i8h", "the search did not take the horse");
    Ok(())
}
