//! The lines in which the engine tells what it found.

use std::time::Duration;

use crate::mate::Solution;
use crate::search::{SearchInfo, SearchResult};
use crate::shogi::{Action, Move, Score};

pub fn info(progress: &SearchInfo, elapsed: Duration) -> String {
    let &SearchInfo { rank, line, nodes, .. } = progress;
    format!(
        "info depth {} seldepth {} multipv {} score {}{} nodes {nodes} nps {:.0} hashfull {} time {}{}",
        line.depth,
        progress.deepest_ply,
        rank + 1,
        score(line.score),
        if line.is_lower_bound { " lowerbound" } else { "" },
        nodes as f64 / elapsed.as_secs_f64().max(1e-6),
        (progress.table_permille)(),
        elapsed.as_millis(),
        principal_variation(&line.moves),
    )
}

pub fn score(score: Score) -> String {
    match score.mate_plies() {
        // GUIs take a 0 without a sign for a win.
        Some(0) => "mate -0".into(),
        Some(plies) => format!("mate {plies}"),
        None => format!("cp {}", score.centipawns()),
    }
}

/// The end of an `info` line.
pub fn principal_variation(moves: &[Move]) -> String {
    let words: String = moves.iter().map(|mv| format!(" {mv}")).collect();
    if moves.is_empty() { words } else { format!(" pv{words}") }
}

pub fn best_move(result: Option<SearchResult>) -> String {
    let Some(SearchResult { action, line, .. }) = result else {
        return format!("bestmove {}", Action::Resign);
    };
    match line.moves.get(1) {
        Some(reply) => format!("bestmove {action} ponder {reply}"),
        None => format!("bestmove {action}"),
    }
}

pub fn checkmate(solution: &Solution) -> String {
    match solution {
        Solution::Mate(_) => format!("check{solution}"),
        Solution::NoMate => "checkmate nomate".into(),
        Solution::Unknown(_) => "checkmate timeout".into(),
    }
}
