//! The thresholds of PDS and df-pn: when to leave a node, and what to ask of which child.
//!
//! Pairs are for the side to move, as in [`node`](super::node).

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
pub struct Visit {
    pub numbers: [u32; 2],
    pub thresholds: [u32; 2],
    /// How fast each threshold should rise, beside the other.
    pub steps: [f32; 2],
}

impl Rule {
    #[inline]
    pub fn is_reached(self, numbers: [u32; 2], thresholds: [u32; 2]) -> bool {
        let own = numbers[0] >= thresholds[0];
        let other = numbers[1] >= thresholds[1];
        if self == Self::Dfpn { own || other } else { own && other }
    }

    /// The thresholds for the root, each time that it has reached the last ones.
    pub fn root_thresholds(self, numbers: [u32; 2], steps: [f32; 2]) -> [u32; 2] {
        match self {
            Self::Dfpn => [INFINITE; 2],
            Self::Pds => raised(numbers, usize::from(!looks_won(numbers, steps))),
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

    /// The child to search next, and its thresholds. There is at least one in `children`.
    #[inline]
    pub fn choose(
        self,
        visit: &Visit,
        children: impl Iterator<Item = (usize, [u32; 2])>,
    ) -> (usize, [u32; 2]) {
        let &Visit { numbers, thresholds, steps } = visit;
        match self {
            Self::Dfpn => {
                let mut best = (0, [INFINITE; 2]);
                let mut second = INFINITE;
                for child in children {
                    second = second.min(child.1[1].max(best.1[1]));
                    best = if child.1[1] < best.1[1] { child } else { best };
                }
                // Staying a quarter longer than needed spares many switches between equal children.
                let overtaken = second.saturating_add(second / 4 + 2 * steps[0] as u32);
                let (at, child) = best;
                let sum_threshold = (thresholds[1] - numbers[1]).saturating_add(child[0]);
                (at, [sum_threshold, thresholds[0].min(overtaken)])
            }
            Self::Pds => {
                let best = children.min_by_key(|&(_, [theirs, ours])| (ours, theirs));
                let (at, child) = best.expect("the node is open");
                let steps = [steps[1], steps[0]];
                let raises_sum = numbers[1] < thresholds[1]
                    && (looks_won(child, steps) || numbers[0] >= thresholds[0]);
                (at, raised(child, usize::from(!raises_sum)))
            }
        }
    }
}

fn looks_won(numbers: [u32; 2], steps: [f32; 2]) -> bool {
    numbers[0] as f32 * steps[1] <= numbers[1] as f32 * steps[0]
}

/// Raises one of `numbers`, always by 1: a whole step would send the search far into the wrong
/// checks too.
fn raised(mut numbers: [u32; 2], which: usize) -> [u32; 2] {
    numbers[which] = numbers[which].saturating_add(1);
    numbers
}
