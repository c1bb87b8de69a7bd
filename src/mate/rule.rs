//! The thresholds of PDS and df-pn: when to leave a node, and what to ask of which child.
//!
//! Pairs are for the side to move, as in [`node`](super::node).

use super::node::{Child, Summary, active_children};
use super::table::INFINITE;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Rule {
    /// Rates new moves by their looks, and leaves a node when either number reaches its threshold
    #[default]
    Dfpn,
    /// Raises one threshold at a time, and leaves a node when both are reached
    Pds,
}

/// A node that is being worked on.
pub struct Visit<'a> {
    pub children: &'a [Child],
    pub is_or_node: bool,
    pub summary: &'a Summary,
    pub thresholds: [u32; 2],
    /// The most that the side to move has needed to win, during this visit and at its start.
    pub highest_need: u32,
    /// df-pn stays with a child until it is worse than the next by that one's number, halved so many
    /// times. That spares many switches between equal children.
    pub extra_shift: u32,
}

impl Rule {
    #[inline]
    pub fn is_reached(self, numbers: [u32; 2], thresholds: [u32; 2]) -> bool {
        let own = numbers[0] >= thresholds[0];
        let other = numbers[1] >= thresholds[1];
        if self == Self::Dfpn { own || other } else { own && other }
    }

    /// The thresholds for the root, each time that it has reached the last ones.
    pub fn root_thresholds(self, numbers: [u32; 2], steps: [u32; 2]) -> [u32; 2] {
        match self {
            Self::Dfpn => [INFINITE; 2],
            Self::Pds => raised(numbers, steps, usize::from(!looks_won(numbers, steps))),
        }
    }

    /// The thresholds for a node that may be on a cycle, by Kishimoto's threshold control. Numbers
    /// that feed on themselves outgrow every threshold of df-pn, and the node would never be
    /// searched.
    pub fn thresholds_on_a_cycle(self, numbers: [u32; 2], thresholds: [u32; 2]) -> [u32; 2] {
        match self {
            Self::Dfpn => [0, 1].map(|at| thresholds[at].max(numbers[at].saturating_add(1))),
            Self::Pds => thresholds,
        }
    }

    /// The child to search next.
    #[inline]
    pub fn choose(self, visit: &Visit) -> usize {
        match self {
            Self::Dfpn => visit.summary.best.0,
            Self::Pds => {
                // Children that are no harder than the node has been count as equal.
                let children = active_children(visit.children, visit.is_or_node);
                let best = children
                    .min_by_key(|&(_, [theirs, ours])| (ours.max(visit.highest_need), theirs));
                best.expect("the node is open").0
            }
        }
    }

    /// The thresholds for the chosen child, which has these `numbers` and `steps`.
    #[inline]
    pub fn child_thresholds(self, visit: &Visit, numbers: [u32; 2], steps: [u32; 2]) -> [u32; 2] {
        let &Visit { summary, thresholds, .. } = visit;
        match self {
            Self::Dfpn => {
                let extra = (summary.second >> visit.extra_shift) + 2 * steps[1];
                let overtaken = summary.second.saturating_add(extra);
                let sum_threshold = (thresholds[1] - summary.numbers[1]).saturating_add(numbers[0]);
                [sum_threshold, thresholds[0].min(overtaken)]
            }
            Self::Pds => {
                let raises_sum = summary.numbers[1] < thresholds[1]
                    && (looks_won(numbers, steps) || summary.numbers[0] >= thresholds[0]);
                raised(numbers, steps, usize::from(!raises_sum))
            }
        }
    }
}

fn looks_won(numbers: [u32; 2], steps: [u32; 2]) -> bool {
    u64::from(numbers[0]) * u64::from(steps[1]) <= u64::from(numbers[1]) * u64::from(steps[0])
}

/// Raises one of `numbers` by its step.
fn raised(mut numbers: [u32; 2], steps: [u32; 2], which: usize) -> [u32; 2] {
    numbers[which] = numbers[which].saturating_add(steps[which]);
    numbers
}
