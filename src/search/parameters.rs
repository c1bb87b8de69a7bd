//! The constants of the search, by name, so that `keiko tune` can vary them.
//!
//! Margins are scores, in which a pawn is 90. Reductions are in [`PLY`]ths of a ply.

use std::ops::RangeInclusive;

/// Reductions are summed in these fractions of a ply.
pub const PLY: i32 = 1024;

macro_rules! parameters {
    ($($(#[$doc:meta])* $name:ident = $default:expr, $range:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub struct Parameters {
            $($(#[$doc])* pub $name: i32,)*
        }

        impl Default for Parameters {
            fn default() -> Self {
                Self { $($name: $default,)* }
            }
        }

        impl Parameters {
            pub const NAMES: &[&str] = &[$(stringify!($name),)*];

            /// The parameter called `name`, and the values that it may take.
            pub fn named(&mut self, name: &str) -> Option<(&mut i32, RangeInclusive<i32>)> {
                match name {
                    $(stringify!($name) => Some((&mut self.$name, $range)),)*
                    _ => None,
                }
            }
        }
    };
}

parameters! {
    /// Half the first aspiration window.
    window = 34, 1..=1000;
    /// What is added to it for each 1,024 of the score's size.
    window_growth = 40, 0..=1000;

    /// A node this far below alpha goes straight to the quiescence search.
    razor_margin = 341, 0..=30_000;
    /// What is added to that, times the square of the depth.
    razor_growth = 141, 0..=5000;
    /// A node is cut off if it exceeds beta by this for each ply of depth.
    reverse_futility_margin = 87, 0..=5000;
    /// What is taken from that margin if the evaluation improves.
    reverse_futility_improving = 136, 0..=1000;
    /// What is added to it if the hash move is quiet.
    reverse_futility_quiet = 100, 0..=30_000;
    /// The share of the evaluation's correction that is added to it, in 64ths.
    reverse_futility_correction = 32, 0..=512;
    /// A null move needs an evaluation this far above beta, at depth 0.
    null_margin = 195, -1000..=30_000;
    /// What is taken from that for each ply of depth.
    null_margin_decay = 20, 0..=200;
    /// The reduction of the search after a null move, at depth 0.
    null_reduction = 5607, 1024..=16_384;
    /// What is added to that for each ply of depth.
    null_reduction_growth = 340, 0..=1024;
    /// What is added to it for each point above beta.
    null_reduction_lead = 3, 0..=50;
    /// A capture that exceeds beta by this in a shallow search cuts the node off.
    probcut_margin = 221, 1..=30_000;
    /// What is taken from that margin if the evaluation improves.
    probcut_improving = 60, 0..=1000;
    /// A shallow bound in the hash table that exceeds beta by this also cuts it off.
    table_probcut_margin = 493, 1..=30_000;
    /// From this depth on, a node without a hash move loses a ply.
    unknown_depth = 3, 2..=128;
    /// A reduced move loses one more ply if it has lowered the mover's evaluation by this.
    hindsight_margin = 95, 0..=30_000;

    /// The sixteenths of a move after which the quiet ones are pruned, at depth 0.
    move_count = 60, 16..=10_000;
    /// What is added to that, times the square of the depth.
    move_count_growth = 10, 0..=1000;
    /// The 64ths of that number that are left if the evaluation does not improve.
    move_count_worsening = 25, 1..=64;
    /// They are also pruned after one whose logit is this far below the best, at depth 0.
    policy_pruning = 1375, 0..=30_000;
    /// What is added to that for each ply of depth.
    policy_pruning_growth = 256, 0..=5000;
    /// A quiet move is pruned if the evaluation is this far below alpha, at a reduced depth of 0.
    futility_margin = 222, -200..=30_000;
    /// What is added to that for each ply of reduced depth.
    futility_growth = 145, 0..=5000;
    /// The same two for all quiet moves of a node at once, which are then not even generated.
    node_futility_margin = 149, -200..=30_000;
    node_futility_growth = 90, 0..=5000;
    /// The same two for a capture, after its gain.
    capture_futility_margin = 243, 0..=30_000;
    capture_futility_growth = 230, 0..=5000;
    /// A quiet move is pruned if its history is this far below 0 for each ply of depth.
    history_pruning = 7126, 0..=200_000;
    /// A quiet move may lose this much in an exchange, times the square of its reduced depth.
    exchange_quiet = 49, 0..=1000;
    /// A capture may lose this much for each ply of depth.
    exchange_capture = 330, 0..=5000;
    /// And so may a check.
    exchange_check = 246, 0..=5000;
    /// The reduction that pruning assumes, beyond the real one.
    pruning_reduction = -615, -4096..=4096;

    /// From this depth on, a hash move is extended if no other move comes near it.
    singular_depth = 8, 3..=128;
    /// How near, in sixteenths of a point for each ply of depth.
    singular_margin = 24, 1..=1000;
    /// If the others fall this much further short, it is extended twice.
    double_margin = 30, 0..=30_000;
    /// What is added to that on the principal variation.
    double_margin_pv = 250, 0..=30_000;
    /// And if they fall this much further again, a quiet one is extended three times.
    triple_margin = 110, 0..=30_000;

    /// What any late move is reduced by.
    reduction = 1133, -4096..=4096;
    /// What is added, times the binary logarithms of the depth and of the move's number.
    reduction_growth = 255, 0..=1000;
    /// What is added at a node that expects a cut-off.
    reduction_cut_node = 1555, -4096..=4096;
    /// And more, if such a node has no hash move.
    reduction_no_hash_move = 267, -4096..=4096;
    /// If the evaluation does not improve.
    reduction_worsening = 294, -4096..=4096;
    /// For a quiet move, if the hash move is tactical.
    reduction_tactical_hash_move = 810, -4096..=4096;
    /// If the moves so far have mostly been refuted at once.
    reduction_refuted = 583, -4096..=4096;
    /// What is taken off on the principal variation.
    reduction_pv = 993, -4096..=4096;
    /// If the position has been on it.
    reduction_was_pv = 1315, -4096..=4096;
    /// If the move checks.
    reduction_check = 290, -4096..=4096;
    /// If it captures, or promotes a pawn.
    reduction_tactical = 208, -4096..=4096;
    /// If it answers a check.
    reduction_evasion = 723, -4096..=4096;
    /// What is taken off for each 1,024 of history.
    reduction_history = 18, 0..=1000;
    /// The same for a tactical move.
    reduction_capture_history = 110, 0..=1000;
    /// What is added for each factor of e by which the policy prefers its first move.
    reduction_policy = 341, 0..=2000;
    /// What is taken off for each point of the evaluation's correction.
    reduction_correction = 3, 0..=50;
    /// A reduced move that beats the best by this is searched a ply deeper than usual.
    deeper_margin = 70, 0..=30_000;
    /// One that beats it by less than this is searched a ply less deep.
    shallower_margin = 12, 0..=1000;

    /// The history that a factor of e in the policy is worth, in units of 256.
    order_policy = 30, 0..=100;
    /// The history that being the killer is worth.
    order_killer = 8578, 0..=60_000;
    /// The history that a point of a capture's gain is worth.
    order_gain = 8, 0..=16;
    /// A capture that loses more than this waits for the likely quiet moves.
    order_losing_capture = 72, 0..=5000;
    /// A quiet move is not among those if its priority is this far below the policy's first move.
    order_unlikely_quiet = 17_810, 0..=200_000;

    /// The history that the best move gets for each ply of depth, and at most.
    bonus = 220, 0..=1000;
    max_bonus = 1500, 0..=4000;
    /// The history that the moves before it lose, likewise.
    penalty = 200, 0..=1000;
    max_penalty = 1400, 0..=4000;
    /// The 64ths of either that go to the tables of the last move, the own last move, the own move
    /// before that, and the pawns.
    share_last = 90, 0..=256;
    share_own_last = 72, 0..=256;
    share_own_earlier = 44, 0..=256;
    share_pawns = 52, 0..=256;
    /// The 64ths of the bonus that a quiet move gets if the reply to it fails low.
    share_fail_low = 62, 0..=128;
    /// The 64ths of the penalty that a first move gets if the hash table refutes it.
    share_refuted = 50, 0..=128;
    /// The history that a quiet move gets for each point by which it raises the evaluation.
    bonus_evaluation = 4, 0..=50;

    /// The greatest correction of the evaluation by the pawns, by each side's other pieces, by the
    /// hands, and by the last two moves.
    correction_pawns = 70, 0..=1000;
    correction_pieces = 112, 0..=1000;
    correction_hands = 115, 0..=1000;
    correction_moves = 70, 0..=1000;
    /// How fast those follow the search's results.
    correction_rate = 40, 0..=256;

    /// At the horizon, a capture is skipped if its gain and this much more would not reach alpha.
    quiescence_futility = 235, 0..=30_000;
    /// Or if it loses more than this in an exchange.
    quiescence_exchange = 65, 0..=5000;
    /// Or if this many came before it, unless it checks or recaptures.
    quiescence_moves = 2, 1..=600;

    /// With `MateSearch`, the least depth at which a node that fails low asks the mate solver. On the
    /// clock, asking at the root alone has done best.
    mate_depth = 100, 1..=100;
    /// The solver's budget there, times the square of the depth.
    mate_nodes = 2, 0..=1000;
    /// Its budget at the root after each iteration, in 256ths of that iteration's nodes.
    mate_root_share = 32, 0..=1000;
}

impl Parameters {
    /// For searches that training reads. Each score is then the evaluator's own at the end of the line.
    pub fn without_correction(self) -> Self {
        Self { correction_rate: 0, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_default_is_within_its_range() {
        let mut parameters = Parameters::default();
        for name in Parameters::NAMES {
            let (value, range) = parameters.named(name).unwrap();
            assert!(range.contains(value), "{name}");
        }
    }
}
