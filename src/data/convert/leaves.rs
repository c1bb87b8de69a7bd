//! Replaces the positions in data with the leaves of their quiescence searches.

use super::Relabel;
use crate::data::{Record, Sample};
use crate::eval::Evaluator;
use crate::search::{Branch, Searcher};
use crate::shogi::{Move, Outcome};
use crate::support::{Result, parallel};

/// A function for each thread. A position is dropped if its search ends in a mate, since no
/// evaluation is asked about such a leaf.
pub fn relabellers<'a>(evaluator: &dyn Evaluator) -> Result<Vec<Relabel<'a>>> {
    parallel::workers(u64::MAX, || {
        let mut searcher = Searcher::for_quiescence(evaluator)?;
        let relabel: Relabel = Box::new(move |record: &mut Record| {
            let Record::Positions(samples) = record else { return Ok(()) };
            // What this thread searched before must not decide between equal lines.
            searcher.clear();
            let leaves = searcher.quiet_leaves(samples.iter().map(|sample| &sample.state));
            let at_leaf = |(sample, (_, leaf))| moved_to(sample, leaf);
            *samples = samples.iter().zip(leaves).filter_map(at_leaf).collect();
            Ok(())
        });
        Ok(relabel)
    })
}

/// `sample` at `leaf`, with its score and result for the side to move there.
fn moved_to(sample: &Sample, leaf: Branch) -> Option<Sample> {
    let Branch::Leaf(state, _) = leaf else { return None };
    if state == sample.state {
        return Some(*sample);
    }
    let [before, now] = [sample.state.side_to_move, state.side_to_move];
    Some(Sample {
        state,
        score: sample.score.map(|score| if now == before { score } else { -score }),
        mv: Move::MOVE_NONE,
        outcome: sample.outcome.map(|outcome| Outcome::of(outcome.winner(before), now)),
    })
}
