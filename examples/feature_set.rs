//! The `keiko` command with one more feature set, `castles`.
//!
//! ```text
//! cargo run --release --example feature_set -- compare kp256 --sweep model.features=kp,castles --out castles
//! cargo run --release --example feature_set -- run --set model.features=castles --out checkpoints/castles
//! ```
//!
//! Without arguments it is a USI engine that can play the nets so trained.

use std::io::{stdin, stdout};
use std::process::ExitCode;

use keiko::Frame;

/// Pieces are worth something else when their king sits in the middle, has castled, or is on the run.
fn castles(file: u8, rank: u8) -> Frame {
    let bucket = match (file, rank) {
        (4..=6, 7..) => 0,
        (_, 7..) => 1,
        _ => 2,
    };
    // A castle on the left shares its weights with the same one on the right.
    Frame { bucket, mirrored: file > 5 }
}

fn main() -> keiko::Result<ExitCode> {
    keiko::add_feature_set("castles", castles)?;
    if std::env::args_os().len() > 1 {
        return Ok(keiko::cli::main());
    }
    keiko::serve_usi(stdin(), stdout());
    Ok(ExitCode::SUCCESS)
}
