//! One pass of nudges: each value moves toward what the constraints on it ask for.

use super::graph::{Edge, PreferenceGraph};
use crate::recipe::RegressionConfig;

/// How far one node's value should move.
pub struct Change {
    pub node: usize,
    pub by: f64,
    /// How many statements in the games ask for the change.
    pub weight: f64,
}

#[derive(Clone, Copy)]
struct Mean {
    value: f64,
    weight: f64,
}

/// Nudges the values `before`: first the played nodes, from the endgame backward, then every node
/// that violates a constraint.
pub fn changes(graph: &PreferenceGraph, before: &[f64], config: &RegressionConfig) -> Vec<Change> {
    let &RegressionConfig { nudge, margin, .. } = config;
    let mut values = before.to_vec();
    for &at in &graph.played {
        let node = &graph.nodes[at];
        let lower = mean(&values, &node.lower, |_| true);
        let higher = mean(&values, &node.higher, |_| true);
        let equal = mean(&values, &node.equal, |_| true);
        let own = equal.map_or(values[at], |equal| equal.value);
        let target = node.fixed().unwrap_or(between(own, lower, higher, margin).clamp(-1.0, 1.0));
        values[at] += nudge * (target - values[at]);
    }
    let mut changes = Vec::new();
    for (at, node) in graph.nodes.iter().enumerate() {
        let own = values[at];
        let mut weight = node.times_fixed();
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

/// The weighted mean over the `edges` whose value `counts`, or `None` if there are none.
fn mean(values: &[f64], edges: &[Edge], counts: impl Fn(f64) -> bool) -> Option<Mean> {
    let mut sum = 0.0;
    let mut weight = 0.0;
    for &Edge { node, count } in edges.iter().filter(|edge| counts(values[edge.node as usize])) {
        sum += f64::from(count) * values[node as usize];
        weight += f64::from(count);
    }
    (weight > 0.0).then(|| Mean { value: sum / weight, weight })
}

/// The value nearest to `own` that clears both means by `margin`, or else a compromise.
fn between(own: f64, lower: Option<Mean>, higher: Option<Mean>, margin: f64) -> f64 {
    let min = lower.map_or(f64::MIN, |lower| lower.value + margin);
    let max = higher.map_or(f64::MAX, |higher| higher.value - margin);
    match lower.zip(higher) {
        Some((lower, higher)) if min > max => {
            (min * lower.weight + max * higher.weight) / (lower.weight + higher.weight)
        }
        _ => own.clamp(min, max),
    }
}
