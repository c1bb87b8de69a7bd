//! One pass of nudges: each value moves toward what the constraints on it ask for.

use super::order::{Order, Tie};
use crate::recipe::Nudging;

/// A nudged sample.
pub struct Change {
    pub node: usize,
    pub by: f64,
    /// How many statements in the games ask for it.
    pub weight: f64,
}

#[derive(Clone, Copy)]
struct Mean {
    value: f64,
    weight: f64,
}

pub fn changes(order: &Order, before: &[f64], settings: &Nudging) -> Vec<Change> {
    let (&Nudging { nudge, margin, .. }, mut values) = (settings, before.to_vec());
    for &at in &order.played {
        let node = &order.nodes[at];
        let [lower, higher, equal] =
            [&node.lower, &node.higher, &node.equal].map(|ties| mean(&values, ties, |_| true));
        let own = equal.map_or(values[at], |equal| equal.value);
        let goal = node.fixed().unwrap_or(between(own, lower, higher, margin).clamp(-1.0, 1.0));
        values[at] += nudge * (goal - values[at]);
    }
    let mut changes = Vec::new();
    for (at, node) in order.nodes.iter().enumerate() {
        let (own, mut weight) = (values[at], node.times_fixed());
        if node.fixed().is_none() {
            let lower = mean(&values, &node.lower, |lower| lower + margin > own);
            let higher = mean(&values, &node.higher, |higher| higher - margin < own);
            values[at] += nudge * (between(own, lower, higher, margin) - own);
            weight = lower.iter().chain(&higher).map(|mean| mean.weight).sum::<f64>().max(1.0);
        }
        if values[at] != before[at] {
            changes.push(Change { node: at, by: values[at] - before[at], weight });
        }
    }
    changes
}

fn mean(values: &[f64], ties: &[Tie], counts: impl Fn(f64) -> bool) -> Option<Mean> {
    let (mut sum, mut weight) = (0.0, 0.0);
    for &Tie { node, count } in ties.iter().filter(|tie| counts(values[tie.node as usize])) {
        sum += f64::from(count) * values[node as usize];
        weight += f64::from(count);
    }
    (weight > 0.0).then(|| Mean { value: sum / weight, weight })
}

/// The value nearest to `own` that clears both means by `margin`, or else a compromise.
fn between(own: f64, lower: Option<Mean>, higher: Option<Mean>, margin: f64) -> f64 {
    let least = lower.map_or(f64::MIN, |lower| lower.value + margin);
    let most = higher.map_or(f64::MAX, |higher| higher.value - margin);
    match lower.zip(higher) {
        Some((lower, higher)) if least > most => {
            (least * lower.weight + most * higher.weight) / (lower.weight + higher.weight)
        }
        _ => own.clamp(least, most),
    }
}
