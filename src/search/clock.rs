//! How much of a game clock one move may use.

use std::time::Duration;

/// One player's clock at the start of a move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Clock {
    /// Without this move's increment.
    pub remaining: Duration,
    pub increment: Duration,
    /// Granted anew for each move once `remaining` is spent.
    pub byoyomi: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// Lost if it is not used.
    pub(super) free: Duration,
    /// On top of that, the time after which an ordinary position gets no further iteration.
    pub(super) aim: Duration,
    pub(super) most: Duration,
}

impl Clock {
    /// The time after which this move loses the game.
    pub fn available(&self) -> Duration {
        self.remaining + self.increment + self.byoyomi
    }

    /// Keeps back `overhead`, but never more than half, for delays that the engine cannot see.
    pub fn budget(&self, overhead: Duration) -> Budget {
        const MOVES_TO_PLAN_FOR: u32 = 30;
        let usable = self.available().saturating_sub(overhead).max(self.available() / 2);
        let share = self.remaining / MOVES_TO_PLAN_FOR + self.increment;
        let most =
            (self.byoyomi + (3 * share).min(self.remaining / 3 + self.increment)).min(usable);
        // An iteration takes about as long as all before it.
        Budget { free: self.byoyomi, aim: share.mul_f64(0.6), most }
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
                let most = clock.budget(overhead).most;
                assert!(
                    most + overhead.min(clock.available() / 2) <= clock.available(),
                    "{clock:?}"
                );
                assert!(most + overhead >= byoyomi, "{clock:?}");
            }
        }
    }
}
