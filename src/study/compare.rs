//! Trains candidates on the same data, split and budget, measures them, and plays them off.
//!
//! Each measurement and match is remembered under the content of its models, so a repeated command
//! does only what is missing, even with candidates added or dropped.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;

use super::cache::{CACHE_FILE, Cache, Key};

use super::measure::{Measures, mean};
use super::ratings::Ratings;
use crate::data::loader::{Split, Survey};
use crate::data::{DataIdentity, Dataset, Filter, Record, Sample};
use crate::learn::train::train;
use crate::learn::{REPORT_FILE, as_begun, learns_from, stored_recipe};
use crate::model::DEFAULT_MODEL;
use crate::nn::Hardware;
use crate::play::contest::Match;
use crate::play::{Elo, Entrant, Limit, Openings, Rules, Scoreboard, Versions};
use crate::recipe::{Recipe, Request};
use crate::search::Clock;
use crate::support::files::{Lock, list_folder, require_unused};
use crate::support::{Error, Monitor, Result, random};

/// Every candidate holds out this share, and so the same games.
const VALIDATION_SHARE: f64 = 0.05;
const VALIDATION_POSITIONS: u64 = 50_000;
const RUNS_FOLDER: &str = "runs";
pub const JSON_FILE: &str = "comparison.json";
pub const CSV_FILE: &str = "comparison.csv";

pub enum Source {
    Recipe(Request),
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

struct Study<'a> {
    dataset: &'a Dataset,
    data: DataIdentity,
    settings: &'a Settings,
    out: &'a Path,
    cache: Cache,
    monitor: &'a dyn Monitor,
}

/// Fails if a comparison in `out` would overwrite anything but an earlier one.
pub fn check_folder(out: &Path) -> Result<()> {
    if out.join(CACHE_FILE).exists() {
        Ok(())
    } else {
        require_unused(out, &[REPORT_FILE, JSON_FILE, CSV_FILE])
    }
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
    let _lock = Lock::acquire(out, ".lock", monitor)?;
    check_folder(out)?;
    let mut cache = Cache::open(out)?;
    let has_builtin = candidates
        .iter()
        .any(|candidate| matches!(&candidate.source, Source::Model(path) if path == DEFAULT_MODEL));
    std::mem::replace(&mut cache.versions, Versions::current()).warn_of_changes(
        out,
        has_builtin,
        true,
        monitor,
    );
    cache.save()?;
    let mut study =
        Study { dataset, data: DataIdentity::of(dataset)?, settings, out, cache, monitor };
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

impl Study<'_> {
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
            Source::Recipe(request) => {
                let mut speeds = Vec::new();
                for repeat in 0..self.settings.seeds {
                    let (recipe, folder) = self.run_of(&candidate.name, request, repeat)?;
                    row.recipe.get_or_insert_with(|| recipe.to_toml());
                    let trained =
                        train(&recipe, self.dataset, &folder, None, hardware, self.monitor)?;
                    speeds.push(trained.positions_per_second);
                    row.models.push(trained.model);
                }
                row.positions_per_second = Some(mean(speeds));
            }
        }
        let mut all = Vec::new();
        for model in &row.models {
            let data = Key { text: self.data.text.clone(), text_v1: self.data.text_v1.clone() };
            let key = Key::of(&entrant(model, Limit::Nodes(1))?).join(" on ", data);
            let measure = || Measures::of(model, samples, self.monitor);
            all.push(self.cache.get_or_make(|cache| &mut cache.measures, &key, measure)?);
        }
        Ok(Row { measures: Some(Measures::mean(&all)), ..row })
    }

    /// The recipe and the folder of a candidate's run number `repeat`. Another recipe, budget or data
    /// gets another folder, so nothing is ever half-trained on both.
    fn run_of(&self, name: &str, request: &Request, repeat: u64) -> Result<(Recipe, PathBuf)> {
        let recipe_of = |request: &Request| {
            let mut recipe = request.recipe()?;
            recipe.data.validation_share = VALIDATION_SHARE;
            recipe.training.seed = recipe.training.seed.saturating_add(repeat).min(i64::MAX as u64);
            Ok::<_, Error>(recipe)
        };
        let plain: String =
            name.chars().take(40).map(|c| if c.is_alphanumeric() { c } else { '-' }).collect();
        let prefix = format!("{}-", plain.trim_matches('-'));
        let runs = self.out.join(RUNS_FOLDER);
        let mut has_other_run = false;
        // Earlier releases made other hashes, so a run is looked for by what it holds.
        for folder in list_folder(&runs).unwrap_or_default() {
            let has_name =
                folder.file_name().is_some_and(|name| name.to_string_lossy().starts_with(&prefix));
            if has_name && learns_from(&folder, &self.data) {
                let recipe = recipe_of(&as_begun(request, &folder)?)?;
                if stored_recipe(&folder)?
                    .is_some_and(|stored| stored.to_toml() == recipe.to_toml())
                {
                    return Ok((recipe, folder));
                }
                has_other_run = true;
            }
        }
        if has_other_run && repeat == 0 {
            self.monitor.note(&format!(
                "{name} is trained anew, since its earlier run has other settings or another budget"
            ));
        }
        let recipe = recipe_of(request)?;
        let hash = random::derive(0, &(recipe.to_toml() + &self.data.text), 0) as u32;
        Ok((recipe, runs.join(format!("{prefix}{hash:08x}"))))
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
            |at: usize| entrant(&rows[at].models[0], by_time).map(|entrant| Key::of(&entrant).text);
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
        let terms =
            format!(", {games} games, {:?}, seed {}", entrants[0].limit, self.settings.seed);
        let key =
            Key::of(&entrants[0]).join(" against ", Key::of(&entrants[1])).followed_by(&terms);
        let play = || {
            let seed = random::derive(0, &key.text, 0);
            // Both sides are our own search, so only a busy machine could make one late.
            let rules = Rules { time_margin: Duration::from_secs(3600), ..Rules::default() };
            let openings = Openings::new(None, None, seed, self.monitor)?;
            let contest =
                Match { entrants: &entrants, openings: &openings, rules, games, sprt: None, seed };
            let (standing, outcome) = contest.play(self.monitor, |_, _| Ok(()));
            outcome.map(|()| standing.board)
        };
        self.cache.get_or_make(|cache| &mut cache.matches, &key, play)
    }
}

fn entrant(model: &Path, limit: Limit) -> Result<Entrant> {
    Entrant::open(&model.to_string_lossy(), &[("USI_Hash".into(), "2".into())], limit)
}
