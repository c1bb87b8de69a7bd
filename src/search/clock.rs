//! How much of a game clock one move may use.

use std::time::Duration;

/// One player's clock at the start of a move. The default has no time at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Clock {
    /// The time that is left, without this move's increment.
    pub remaining: Duration,
    /// The time that is added for each move.
    pub increment: Duration,
    /// The time that is granted anew for each move once `remaining` is spent.
    pub byoyomi: Duration,
}

/// How long the search of one move may take.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// The time that is lost if it is not used.
    pub(super) free: Duration,
    /// The time beyond `free` after which an ordinary position gets no further iteration.
    pub(super) optimum: Duration,
    /// The time at which the search stops in any case.
    pub(super) max: Duration,
}

impl Clock {
    /// A fixed `time` for each move, which is a clock with byoyomi alone.
    pub fn per_move(time: Duration) -> Self {
        Self { byoyomi: time, ..Self::default() }
    }

    /// The time after which this move loses the game.
    pub(crate) fn available(&self) -> Duration {
        self.remaining + self.increment + self.byoyomi
    }

    /// The budget for this move. It keeps back `overhead`, but never more than half the time, for
    /// delays that the engine cannot see.
    pub(crate) fn budget(&self, overhead: Duration) -> Budget {
        const MOVES_TO_PLAN_FOR: u32 = 30;
        let usable = self.available().saturating_sub(overhead).max(self.available() / 2);
        let allotment = self.remaining / MOVES_TO_PLAN_FOR + self.increment;
        let max =
            (self.byoyomi + (3 * allotment).min(self.remaining / 3 + self.increment)).min(usable);
        // An iteration takes about as long as all before it.
        Budget { free: self.byoyomi, optimum: allotment.mul_f64(0.6), max }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_clock_is_overspent_and_byoyomi_is_used() {
        let times = [0, 1, 50, 1000, 3_600_000].map(Duration::from_millis);
        let overhead = Duration::from_millis(20);
        for remaining in times {
            for (increment, byoyomi) in
                times.into_iter().flat_map(|time| [(time, times[0]), (times[0], time)])
            {
                let clock = Clock { remaining, increment, byoyomi };
                let max = clock.budget(overhead).max;
                assert!(
                    max + overhead.min(clock.available() / 2) <= clock.available(),
                    "{clock:?}"
                );
                assert!(max + overhead >= byoyomi, "{clock:?}");
            }
        }
    }
}
