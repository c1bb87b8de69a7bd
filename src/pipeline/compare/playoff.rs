//! Round robins among the candidates, at equal nodes and at equal time, and the verdict on them.

use std::time::Duration;

use tracing::info;

use super::cache::{Cache, CacheKey};
use super::ratings::Ratings;
use super::{ComparisonConfig, Row};
use crate::play::{Elo, Limit, Match, MatchResults, Openings, PlayerSpec, Rules};
use crate::search::Clock;
use crate::support::{ProgressMonitor, Result, random};

/// Nets are compared, not the keeping of time, so a busy machine must not lose a game for one.
const TIME_MARGIN: Duration = Duration::from_secs(3600);

/// Plays the matches of a comparison that its cache lacks.
pub struct Playoff<'a> {
    pub config: &'a ComparisonConfig,
    pub cache: &'a mut Cache,
    pub monitor: &'a dyn ProgressMonitor,
}

impl Playoff<'_> {
    /// Rates and sorts `rows`, of which there are at least two, and returns the verdict.
    pub fn run(&mut self, rows: &mut [Row]) -> Result<String> {
        let clock = Clock { byoyomi: self.config.move_time, ..Clock::default() };
        let at_nodes = self.round_robin(rows, Limit::Nodes(self.config.nodes))?;
        let at_time = self.round_robin(rows, Limit::Clock(clock))?;
        let verdict = verdict(rows, &at_nodes, &at_time)?;
        for (index, row) in rows.iter_mut().enumerate() {
            row.elo_equal_nodes = Some(at_nodes.of(index).elo);
            row.elo_equal_nodes_error = Some(at_nodes.of(index).elo_error);
            row.elo_equal_time = Some(at_time.of(index).elo);
            row.elo_equal_time_error = Some(at_time.of(index).elo_error);
        }
        rows.sort_by(|a, b| {
            b.elo_equal_time.partial_cmp(&a.elo_equal_time).expect("ratings are finite")
        });
        Ok(verdict)
    }

    fn round_robin(&mut self, rows: &[Row], limit: Limit) -> Result<Ratings> {
        let mut matches = Vec::new();
        for second in 0..rows.len() {
            for first in 0..second {
                let results = self.play_pair(&rows[first], &rows[second], limit)?;
                matches.push((first, second, results));
            }
        }
        let matches = matches.iter().map(|(first, second, results)| (*first, *second, results));
        Ok(Ratings::fit(rows.len(), matches))
    }

    /// The results of `first` against `second`. Their games are divided among the seeds.
    fn play_pair(&mut self, first: &Row, second: &Row, limit: Limit) -> Result<MatchResults> {
        let seeds = first.entrants.len().max(second.entrants.len());
        let games_per_seed = self.config.games.div_ceil(2 * seeds as u64) * 2;
        let mut total = MatchResults::default();
        for seed in 0..seeds {
            let player_of = |row: &Row| row.entrants[seed % row.entrants.len()].player(limit);
            let players = [player_of(first)?, player_of(second)?];
            total.absorb(&self.play_match(&players, games_per_seed)?);
        }
        let resource = if matches!(limit, Limit::Nodes(_)) { "nodes" } else { "time" };
        info!("equal {resource}: {} against {}, Elo {}", first.name, second.name, total.elo());
        Ok(total)
    }

    fn play_match(&mut self, players: &[PlayerSpec; 2], games: u64) -> Result<MatchResults> {
        let key = CacheKey::of_match(players, games, self.config.seed);
        let play = || {
            let seed = random::derive(0, &key.text, 0);
            let rules = Rules { time_margin: TIME_MARGIN, ..Rules::default() };
            let openings = Openings::new(None, None, seed, self.monitor)?;
            let game_match = Match { players, openings: &openings, rules, games, sprt: None, seed };
            Ok(game_match.run(self.monitor)?.results)
        };
        self.cache.get_or_make(|cache| &mut cache.matches, &key, play)
    }
}

/// Says who is the strongest at equal time, and whether another is clearly ahead at equal nodes.
fn verdict(rows: &[Row], at_nodes: &Ratings, at_time: &Ratings) -> Result<String> {
    let ranking = at_time.ranking();
    let winner = &rows[ranking[0]];
    let runner_up = &rows[ranking[1]];
    let lead = at_time.lead(ranking[0], ranking[1]);
    let both = format!("{} and {}", winner.name, runner_up.name);
    let mut verdict = if weights_key(winner)? == weights_key(runner_up)? {
        format!("{both} have the same weights: too close to call.")
    } else if is_significant(lead) {
        format!(
            "{} is the strongest at equal time, {lead} Elo ahead of {}.",
            winner.name, runner_up.name
        )
    } else {
        format!(
            "{both} are too close to call at equal time ({lead} Elo); more games would narrow that."
        )
    };
    let best_at_nodes = at_nodes.ranking()[0];
    let lead_at_nodes = at_nodes.lead(best_at_nodes, ranking[0]);
    if is_significant(lead_at_nodes) {
        let name = &rows[best_at_nodes].name;
        verdict += &format!(" At equal nodes {name} is ahead, by {lead_at_nodes} Elo.");
    }
    Ok(verdict)
}

/// A text that is equal for two candidates whose first models have the same weights.
fn weights_key(row: &Row) -> Result<String> {
    let player = row.entrants[0].player(Limit::Nodes(1))?;
    Ok(CacheKey::of_player(&player).text)
}

fn is_significant(lead: Elo) -> bool {
    lead.elo > lead.elo_error
}
