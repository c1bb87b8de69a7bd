//! Trains a candidate once for each seed, each time in a run folder of its own, and measures it.

use std::path::PathBuf;

use tracing::info;

use super::cache::{Cache, CacheKey};
use super::data::{VALIDATION_FRACTION, held_out_samples};
use super::{Candidate, CandidateSource, ComparisonJob, Entrant, Measures, Row};
use crate::data::{DataIdentity, Sample};
use crate::pipeline::folder::learns_from;
use crate::pipeline::manifest::{stored_recipe, with_stored_choices};
use crate::pipeline::request::{as_begun, shaped_by_first_net};
use crate::play::Limit;
use crate::recipe::{Recipe, Request};
use crate::support::files::list_folder;
use crate::support::statistics::mean;
use crate::support::{Error, Result, random};

const RUNS_FOLDER: &str = "runs";

/// What the training runs and measurements of all candidates have in common.
pub struct CandidateRuns<'a> {
    job: &'a ComparisonJob<'a>,
    data: DataIdentity,
    held_out: Vec<Sample>,
}

impl<'a> CandidateRuns<'a> {
    pub fn new(job: &'a ComparisonJob<'a>) -> Result<Self> {
        let data = DataIdentity::of(job.dataset)?;
        let held_out = held_out_samples(job.dataset, job.monitor)?;
        Ok(Self { job, data, held_out })
    }

    /// The row of `candidate`, without its ratings.
    pub fn train_and_measure(&self, candidate: &Candidate, cache: &mut Cache) -> Result<Row> {
        let name = &candidate.name;
        let mut row = match &candidate.source {
            CandidateSource::Recipe(request) => self.train(name, request)?,
            CandidateSource::Ready(entrant) => {
                Row { name: name.clone(), entrants: vec![entrant.clone()], ..Row::default() }
            }
            CandidateSource::Broken(error) => {
                return Err(Error::invalid((self.job.explain)(error)));
            }
        };
        let mut by_seed = Vec::new();
        for entrant in &row.entrants {
            // This also starts an engine, so that one that cannot start is left out.
            let key = CacheKey::of_measures(&entrant.player(Limit::Nodes(1))?, &self.data);
            let Entrant::Model { path, buckets } = entrant else { continue };
            let measure = || Measures::of(path, *buckets, &self.held_out, self.job.monitor);
            by_seed.push(cache.get_or_make(|cache| &mut cache.measures, &key, measure)?);
            row.models.push(path.clone());
        }
        row.measures = (!by_seed.is_empty()).then(|| Measures::mean(&by_seed));
        Ok(row)
    }

    fn train(&self, name: &str, request: &Request) -> Result<Row> {
        let mut row = Row { name: name.into(), ..Row::default() };
        let mut speeds = Vec::new();
        for repeat in 0..self.job.config.seeds {
            let (recipe, folder) = self.find_run(name, request, repeat)?;
            let summary = (self.job.train)(&recipe, &folder)?;
            let trained = with_stored_choices(&recipe, &folder)?;
            row.recipe.get_or_insert_with(|| trained.to_toml());
            speeds.push(summary.positions_per_second);
            row.entrants.push(Entrant::Model { path: summary.model, buckets: None });
        }
        row.positions_per_second = mean(speeds);
        Ok(row)
    }

    /// The recipe and the folder of a candidate's run number `repeat`. Another recipe, budget or data
    /// gets another folder, so nothing is ever half-trained on both.
    fn find_run(&self, name: &str, request: &Request, repeat: u64) -> Result<(Recipe, PathBuf)> {
        let prefix = folder_prefix(name);
        let runs = self.job.out.join(RUNS_FOLDER);
        let mut has_other_run = false;
        // Earlier releases made other hashes, so a run is looked for by what it holds.
        for folder in list_folder(&runs).unwrap_or_default() {
            let folder_name = folder.file_name().unwrap_or_default().to_string_lossy();
            // Another candidate's name may go on after a dash.
            let has_name =
                folder_name.strip_prefix(&prefix).is_some_and(|hash| !hash.contains('-'));
            if !has_name || !learns_from(&folder, &self.data) {
                continue;
            }
            let stored = stored_recipe(&folder)?.map(|stored| stored.to_toml());
            let request = shaped_by_first_net(as_begun(request, &folder)?, Some(&folder))?;
            // Earlier releases suited no recipe to the data.
            for request in [request.suited_to_data(), request] {
                let recipe = with_stored_choices(&recipe_of_repeat(&request, repeat)?, &folder)?;
                if stored == Some(recipe.to_toml()) {
                    return Ok((recipe, folder));
                }
            }
            has_other_run = true;
        }
        if has_other_run && repeat == 0 {
            info!(
                "{name} is trained anew, since its earlier run has other settings or another budget"
            );
        }
        let request = shaped_by_first_net(request.clone(), None)?;
        let recipe = recipe_of_repeat(&request.suited_to_data(), repeat)?;
        let hash = random::derive(0, &(recipe.to_toml() + &self.data.text), 0) as u32;
        Ok((recipe, runs.join(format!("{prefix}{hash:08x}"))))
    }
}

/// The recipe of `request`, with the comparison's validation split and the seed of run `repeat`.
fn recipe_of_repeat(request: &Request, repeat: u64) -> Result<Recipe> {
    let mut recipe = request.recipe()?;
    recipe.data.validation.clear();
    recipe.data.validation_fraction = VALIDATION_FRACTION;
    // TOML's integers are signed.
    recipe.training.seed = recipe.training.seed.saturating_add(repeat).min(i64::MAX as u64);
    Ok(recipe)
}

/// How the names of a candidate's run folders start.
fn folder_prefix(name: &str) -> String {
    let plain: String =
        name.chars().take(40).map(|c| if c.is_alphanumeric() { c } else { '-' }).collect();
    format!("{}-", plain.trim_matches('-'))
}
