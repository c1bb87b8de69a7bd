//! Inputs of your own, which no table of king buckets could give: whether each piece is attacked or
//! defended. The net is trained, saved, loaded again, and plays a match.
//!
//! ```text
//! cargo run --release --example custom_features
//! ```

use keiko::Silent;
use keiko::data::{Dataset, ReadOptions};
use keiko::features::{self, SparseFeatures};
use keiko::model::Architecture;
use keiko::nn::{BuiltinNetwork, Device, DeviceChoice};
use keiko::objective::Value;
use keiko::play::{Limit, Match, Openings, PlayerSpec};
use keiko::shogi::{self, Bitboard, Color, HandPiece, PositionState};
use keiko::train::{TrainConfig, Trainer};

/// Two owners, sixteen numbers for a kind, nine ranks, and attacked or not by each side.
const ON_BOARD: usize = 2 * 16 * 9 * 4;
/// Two owners and seven kinds.
const IN_HAND: usize = 2 * 7;

struct Threats;

impl SparseFeatures for Threats {
    fn name(&self) -> &str {
        "threats"
    }

    fn count(&self) -> usize {
        ON_BOARD + IN_HAND
    }

    fn max_active(&self) -> usize {
        40
    }

    fn active(&self, position: &PositionState, view: Color, out: &mut Vec<u32>) {
        let mut occupied = Bitboard::EMPTY;
        for (square, _) in shogi::pieces(position) {
            occupied |= Bitboard::from_square(square);
        }
        // Side 0 is the one whose view this is.
        let side_of = |color: Color| usize::from(color != view);
        let mut attacked = [Bitboard::EMPTY; 2];
        for (square, piece) in shogi::pieces(position) {
            attacked[side_of(piece.color())] |=
                shogi::attacks(piece.piece_type(), piece.color(), square, occupied);
        }
        for (square, piece) in shogi::pieces(position) {
            let kind = 16 * side_of(piece.color()) + piece.piece_type().to_index();
            let rank = if view == Color::BLACK { square } else { square.flip() }.to_index() % 9;
            let [by_us, by_them] = attacked.map(|squares| usize::from(squares.test(square)));
            out.push((4 * (9 * kind + rank) + 2 * by_us + by_them) as u32);
        }
        for (owner, hand) in Color::iter().zip(position.hands) {
            for (number, kind) in HandPiece::iter().enumerate() {
                // A feature that is given n times counts n times.
                let feature = ON_BOARD + 7 * side_of(owner) + number;
                out.extend(std::iter::repeat_n(feature as u32, hand.count(kind) as usize));
            }
        }
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let architecture = Architecture::nnue(features::register(Threats)?, 32, &[])?;
    let device = Device::open(DeviceChoice::Auto)?;
    let games = concat!(env!("CARGO_MANIFEST_DIR"), "/datasets/sample.pack");
    let dataset = Dataset::open(&[games], ReadOptions::default())?;
    let mut config = TrainConfig::default();
    config.epochs = 3.0;
    config.optimizer.batch = 1024;
    config.optimizer.learning_rate = 0.005;

    let folder = tempfile::tempdir()?;
    let mut trainer =
        Trainer::new(BuiltinNetwork::new(&architecture, 0, &device)?, config, &device)?;
    let summary = trainer.fit_in(folder.path(), Value::default(), &dataset, &mut [], &Silent)?;

    // The checkpoint names its features, so it loads wherever they are registered.
    let limit = Limit::Nodes(300);
    let trained = PlayerSpec::from_evaluator("threats", keiko::eval::open(&summary.model)?, limit);
    let untrained = Trainer::new(
        BuiltinNetwork::new(&architecture, 0, &device)?,
        TrainConfig::default(),
        &device,
    )?;
    let players =
        [trained, PlayerSpec::from_evaluator("untrained", untrained.state().evaluator()?, limit)];
    let results = Match::new(&players, &Openings::random(0), 40).run(&Silent)?.results;
    println!(
        "{} wins, {} draws and {} losses against the same net untrained",
        results.wins, results.draws, results.losses
    );
    assert!(results.score() > 0.8, "the net did not learn to play");
    Ok(())
}
