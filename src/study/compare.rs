//! Trains candidates on the same data, split and budget, measures them, and plays them off.
//!
//! Each measurement and match is remembered under the content of its models, so a repeated command
//! does only what is missing, even with candidates added or dropped.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::measure::{Measures, mean};
use super::ratings::Ratings;
use crate::data::loader::{Split, Survey};
use crate::data::{Dataset, Filter, Record, Sample};
use crate::learn::Recipe;
use crate::learn::train::{identity, train};
use crate::nn::Hardware;
use crate::play::contest::Match;
use crate::play::{Elo, Entrant, Limit, Openings, Rules, Scoreboard};
use crate::search::Clock;
use crate::support::files::{Lock, write_atomically};
use crate::support::{Error, IoContext, Monitor, Result, random};

/// Every candidate holds out this share, and so the same games.
const VALIDATION_SHARE: f64 = 0.05;
const VALIDATION_POSITIONS: u64 = 50_000;
const MEMORY_FILE: &str = "progress.json";
const MEMORY_VERSION: u32 = 1;

pub enum Source {
    Recipe(Box<Recipe>),
    Model(PathBuf),
    /// Why it could not even be read.
    Broken(String),
}

pub struct Candidate {
    pub name: String,
    pub source: Source,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub seed: u64,
    pub seeds: u64,
    /// For each pair of candidates, under each of the two limits.
    pub games: u64,
    pub nodes: u64,
    pub move_time: Duration,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Row {
    pub name: String,
    pub error: Option<String>,
    #[serde(flatten)]
    pub measures: Option<Measures>,
    /// In training.
    pub positions_per_second: Option<f64>,
    /// Against the mean of the field, with half the 95% interval.
    pub elo_equal_nodes: Option<f64>,
    pub elo_equal_nodes_error: Option<f64>,
    pub elo_equal_time: Option<f64>,
    pub elo_equal_time_error: Option<f64>,
    /// One for each seed.
    pub models: Vec<PathBuf>,
    #[serde(skip)]
    pub recipe: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Comparison {
    /// The strongest at equal time first.
    pub rows: Vec<Row>,
    pub verdict: String,
}

#[derive(Default, Serialize, Deserialize)]
struct Memory {
    version: u32,
    measures: BTreeMap<String, Measures>,
    matches: BTreeMap<String, Scoreboard>,
}

struct Study<'a> {
    dataset: &'a Dataset,
    settings: &'a Settings,
    out: &'a Path,
    memory: Memory,
    monitor: &'a dyn Monitor,
}

/// `show` gets the comparison so far after each candidate.
pub fn compare(
    candidates: &[Candidate],
    dataset: &Dataset,
    settings: &Settings,
    out: &Path,
    hardware: &Hardware,
    monitor: &dyn Monitor,
    show: &dyn Fn(&Comparison) -> Result<()>,
) -> Result<Comparison> {
    let _lock = Lock::acquire(out, ".lock")?;
    let mut study =
        Study { dataset, settings, out, memory: Memory::read(&out.join(MEMORY_FILE))?, monitor };
    let samples = study.held_out()?;
    let mut comparison =
        Comparison { rows: Vec::new(), verdict: "The comparison is still running.".into() };
    for candidate in candidates {
        monitor.note(&format!("candidate {}", candidate.name));
        comparison.rows.push(match study.enter(candidate, &samples, hardware) {
            Err(Error::Interrupted) => return Err(Error::Interrupted),
            Err(error) => {
                monitor.note(&format!("{} failed and is left out: {error}", candidate.name));
                Row {
                    name: candidate.name.clone(),
                    error: Some(error.to_string()),
                    ..Row::default()
                }
            }
            Ok(row) => row,
        });
        show(&comparison)?;
    }
    let (mut rows, failed): (Vec<Row>, Vec<Row>) =
        comparison.rows.into_iter().partition(|row| row.error.is_none());
    let verdict = match rows.len() {
        0 => return Err(Error::Failed("every candidate failed; the reasons are above".into())),
        1 => format!("Only {} was measured, so there is nothing to compare it with.", rows[0].name),
        _ => study.play_off(&mut rows)?,
    };
    Ok(Comparison { rows: rows.into_iter().chain(failed).collect(), verdict })
}

impl Memory {
    fn read(path: &Path) -> Result<Self> {
        if !path.exists() {
            return Ok(Self { version: MEMORY_VERSION, ..Self::default() });
        }
        let memory = serde_json::from_slice::<Self>(&std::fs::read(path).at("read", path)?).ok();
        let memory = memory.filter(|memory| memory.version <= MEMORY_VERSION);
        memory.ok_or_else(|| {
            Error::file(
                path,
                "is damaged or from a later keiko; delete it to measure and play again",
            )
        })
    }
}

impl Study<'_> {
    fn save(&self) -> Result<()> {
        write_atomically(&self.out.join(MEMORY_FILE), serde_json::json!(self.memory).to_string())
    }

    /// Quiet positions with results, from games that no candidate trains on.
    fn held_out(&self) -> Result<Vec<Sample>> {
        let (split, quiet) =
            (Split { share: VALIDATION_SHARE }, Filter { quiet: true, ..Filter::default() });
        let survey = Survey::of(
            self.dataset,
            split,
            VALIDATION_POSITIONS,
            &|record| record.len() as u64,
            self.monitor,
        )?;
        let mut samples: Vec<Sample> =
            survey.held_out.into_iter().flat_map(Record::into_samples).collect();
        samples.retain(|sample| sample.outcome.is_some() && quiet.keeps(sample));
        if samples.is_empty() {
            return Err(Error::file(
                &self.dataset.sources[0].path,
                "has too few finished games to hold some out; give at least a hundred",
            ));
        }
        Ok(samples)
    }

    fn enter(
        &mut self,
        candidate: &Candidate,
        samples: &[Sample],
        hardware: &Hardware,
    ) -> Result<Row> {
        let mut row = Row { name: candidate.name.clone(), ..Row::default() };
        match &candidate.source {
            Source::Broken(problem) => return Err(Error::invalid(problem)),
            Source::Model(path) => row.models.push(path.clone()),
            Source::Recipe(recipe) => {
                let (mut recipe, mut speeds) = (Recipe::clone(recipe), Vec::new());
                recipe.data.validation_share = VALIDATION_SHARE;
                row.recipe = Some(recipe.to_toml());
                for seed in (self.settings.seed..).take(self.settings.seeds as usize) {
                    recipe.training.seed = seed;
                    let trained = train(
                        &recipe,
                        self.dataset,
                        &self.folder(&candidate.name, &recipe),
                        None,
                        hardware,
                        self.monitor,
                    )?;
                    speeds.push(trained.positions_per_second);
                    row.models.push(trained.model);
                }
                row.positions_per_second = Some(mean(speeds));
            }
        }
        let mut all = Vec::new();
        for model in &row.models {
            let key = format!(
                "{} on {}",
                entrant(model, Limit::Nodes(1))?.identity,
                identity(self.dataset)
            );
            if !self.memory.measures.contains_key(&key) {
                self.memory
                    .measures
                    .insert(key.clone(), Measures::of(model, samples, self.monitor)?);
                self.save()?;
            }
            all.push(self.memory.measures[&key].clone());
        }
        Ok(Row { measures: Some(Measures::mean(&all)), ..row })
    }

    /// Another recipe, budget or data gets another folder, so nothing is ever half-trained on both.
    fn folder(&self, name: &str, recipe: &Recipe) -> PathBuf {
        let plain: String =
            name.chars().take(40).map(|c| if c.is_alphanumeric() { c } else { '-' }).collect();
        let hash = random::derive(0, &(recipe.to_toml() + &identity(self.dataset)), 0) as u32;
        self.out.join("runs").join(format!("{}-{hash:08x}", plain.trim_matches('-')))
    }

    /// Rates and sorts `rows`, and returns the verdict.
    fn play_off(&mut self, rows: &mut [Row]) -> Result<String> {
        let by_time = Limit::Clock(Clock { byoyomi: self.settings.move_time, ..Clock::default() });
        let (at_nodes, at_time) = (
            self.round_robin(rows, Limit::Nodes(self.settings.nodes))?,
            self.round_robin(rows, by_time)?,
        );
        let ranking = |ratings: &Ratings| {
            let mut order: Vec<usize> = (0..rows.len()).collect();
            order.sort_by(|&a, &b| ratings.of(b).elo.total_cmp(&ratings.of(a).elo));
            (order[0], order[1])
        };
        let is_clear = |lead: Elo| lead.elo > lead.elo_error;
        let ((first, second), (best_by_node, _)) = (ranking(&at_time), ranking(&at_nodes));
        let (lead, [winner, runner_up]) =
            (at_time.lead(first, second), [first, second].map(|at| &rows[at].name));
        let weights =
            |at: usize| entrant(&rows[at].models[0], by_time).map(|entrant| entrant.identity);
        let mut verdict = if weights(first)? == weights(second)? {
            format!("{winner} and {runner_up} have the same weights: too close to call.")
        } else if is_clear(lead) {
            format!("{winner} is the strongest at equal time, {lead} Elo ahead of {runner_up}.")
        } else {
            format!(
                "{winner} and {runner_up} are too close to call at equal time ({lead} Elo); more --games would narrow that."
            )
        };
        if is_clear(at_nodes.lead(best_by_node, first)) {
            verdict += &format!(
                " At equal nodes {} is ahead, by {} Elo.",
                rows[best_by_node].name,
                at_nodes.lead(best_by_node, first)
            );
        }
        for (at, row) in rows.iter_mut().enumerate() {
            let [by_nodes, by_time] = [at_nodes.of(at), at_time.of(at)]
                .map(|rating| (Some(rating.elo), Some(rating.elo_error)));
            (
                (row.elo_equal_nodes, row.elo_equal_nodes_error),
                (row.elo_equal_time, row.elo_equal_time_error),
            ) = (by_nodes, by_time);
        }
        rows.sort_by(|a, b| {
            b.elo_equal_time.partial_cmp(&a.elo_equal_time).expect("ratings are finite")
        });
        Ok(verdict)
    }

    /// A pair's games are shared out among the seeds.
    fn round_robin(&mut self, rows: &[Row], limit: Limit) -> Result<Ratings> {
        let mut matches = Vec::new();
        for (first, second) in
            (0..rows.len()).flat_map(|second| (0..second).map(move |first| (first, second)))
        {
            let (pair, mut total) = ([&rows[first], &rows[second]], Scoreboard::default());
            let seeds = pair[0].models.len().max(pair[1].models.len());
            for seed in 0..seeds {
                let [ours, theirs] =
                    pair.map(|row| entrant(&row.models[seed % row.models.len()], limit));
                total.absorb(
                    &self.play(
                        [ours?, theirs?],
                        self.settings.games.div_ceil(2 * seeds as u64) * 2,
                    )?,
                );
            }
            let terms = if matches!(limit, Limit::Nodes(_)) { "nodes" } else { "time" };
            self.monitor.note(&format!(
                "equal {terms}: {} against {}, Elo {}",
                pair[0].name,
                pair[1].name,
                total.elo()
            ));
            matches.push((first, second, total));
        }
        Ok(Ratings::fit(
            rows.len(),
            matches.iter().map(|(first, second, board)| (*first, *second, board)),
        ))
    }

    fn play(&mut self, entrants: [Entrant; 2], games: u64) -> Result<Scoreboard> {
        let key = format!(
            "{} against {}, {games} games, {:?}, seed {}",
            entrants[0].identity, entrants[1].identity, entrants[0].limit, self.settings.seed
        );
        if !self.memory.matches.contains_key(&key) {
            let seed = random::derive(0, &key, 0);
            // Both sides are our own search, so only a busy machine could make one late.
            let rules = Rules { time_margin: Duration::from_secs(3600), ..Rules::default() };
            let openings = Openings::new(None, None, seed, self.monitor)?;
            let contest =
                Match { entrants: &entrants, openings: &openings, rules, games, sprt: None, seed };
            let (standing, outcome) = contest.play(self.monitor, |_, _| Ok(()));
            outcome?;
            self.memory.matches.insert(key.clone(), standing.board);
            self.save()?;
        }
        Ok(self.memory.matches[&key].clone())
    }
}

fn entrant(model: &Path, limit: Limit) -> Result<Entrant> {
    Entrant::open(&model.to_string_lossy(), &[("USI_Hash".into(), "2".into())], limit)
}
