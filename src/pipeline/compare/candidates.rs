//! The candidates of a comparison: models as they are, and recipes and engines expanded by sweeps.

use std::collections::HashMap;
use std::path::Path;

use super::Entrant;
use crate::features::BucketRule;
use crate::model::{DEFAULT_MODEL, Model};
use crate::play::engine_command;
use crate::recipe::{BuiltIn, Recipe, Request, Setting};
use crate::support::{Error, Result};

/// One of the things that are compared.
pub struct Candidate {
    pub name: String,
    pub source: CandidateSource,
}

/// Where a candidate's model comes from.
pub enum CandidateSource {
    /// A recipe to train.
    Recipe(Request),
    /// A model that exists already, or an engine.
    Ready(Entrant),
    /// A recipe that could not be read, and why.
    Broken(Error),
}

impl Candidate {
    /// What it trains, if anything.
    pub fn recipe(&self) -> Option<Recipe> {
        let CandidateSource::Recipe(request) = &self.source else { return None };
        request.recipe().ok()
    }

    pub(super) fn is_builtin(&self) -> bool {
        matches!(&self.source, CandidateSource::Ready(Entrant::Model { path, .. }) if path == DEFAULT_MODEL)
    }

    fn is_broken(&self) -> bool {
        matches!(self.source, CandidateSource::Broken(_))
    }
}

/// A candidate for each of `names` that is a model, and for each other name one for every
/// combination of the `sweeps`. A sweep is the values of one key: of a recipe's if it has a dot, and
/// else of an engine's option.
///
/// `engine_options` gives those of the name at an index, and `request` reads the recipe of a name with
/// one combination. If no candidate can be read, this fails with the first error, before
/// the caller generates data for nothing.
pub fn expand_candidates(
    names: &[String],
    sweeps: &[Vec<Setting>],
    buckets: Option<BucketRule>,
    engine_options: impl Fn(usize) -> Vec<(String, String)>,
    request: impl Fn(&str, &[Setting]) -> Result<Request>,
) -> Result<Vec<Candidate>> {
    let has_engine = names.iter().any(|name| is_engine(name));
    let is_option =
        |sweep: &Vec<Setting>| has_engine && sweep.iter().all(|one| !one.key.contains('.'));
    let (of_engines, of_recipes): (Vec<_>, Vec<_>) = sweeps.iter().cloned().partition(is_option);
    let mut candidates = Vec::new();
    for (index, name) in names.iter().enumerate() {
        if is_engine(name) {
            for variant in combinations(&of_engines) {
                let mut options = engine_options(index);
                options.extend(variant.iter().map(|one| (one.key.clone(), one.value.clone())));
                let source =
                    CandidateSource::Ready(Entrant::Engine { name: name.clone(), options });
                candidates.push(Candidate { name: variant_name(name, &variant), source });
            }
            continue;
        }
        if Model::is_named_by(Path::new(name)) {
            let source = CandidateSource::Ready(Entrant::Model { path: name.into(), buckets });
            candidates.push(Candidate { name: name.clone(), source });
            continue;
        }
        if Path::new(name).is_dir() && BuiltIn::current(name).is_none() {
            let problem = format!("holds no model; to compare the files in it, give {name}/*");
            let source = CandidateSource::Broken(Error::file(Path::new(name), problem));
            candidates.push(Candidate { name: name.clone(), source });
            continue;
        }
        for variant in &combinations(&of_recipes) {
            let source = request(name, variant)
                .map_or_else(CandidateSource::Broken, CandidateSource::Recipe);
            candidates.push(Candidate { name: variant_name(name, variant), source });
        }
    }
    if candidates.iter().all(Candidate::is_broken)
        && let Some(Candidate { source: CandidateSource::Broken(error), .. }) =
            candidates.drain(..).next()
    {
        return Err(error);
    }
    number_duplicates(&mut candidates);
    Ok(candidates)
}

pub fn is_engine(name: &str) -> bool {
    engine_command(name).is_some()
}

/// Every way to take one setting from each sweep. The last sweep varies fastest.
fn combinations(sweeps: &[Vec<Setting>]) -> Vec<Vec<Setting>> {
    let mut variants = vec![Vec::new()];
    for sweep in sweeps {
        let mut extended = Vec::new();
        for variant in &variants {
            for setting in sweep {
                extended.push([&variant[..], std::slice::from_ref(setting)].concat());
            }
        }
        variants = extended;
    }
    variants
}

/// The name of a recipe with its swept values, such as `starter width=64`.
fn variant_name(recipe: &str, variant: &[Setting]) -> String {
    let mut name = recipe.trim_end_matches(".toml").to_owned();
    for Setting { key, value, .. } in variant {
        let last_part = key.rsplit('.').next().unwrap_or(key);
        name += &format!(" {last_part}={value}");
    }
    name
}

/// Adds ` (2)`, ` (3)` and so on to names that have occurred before.
fn number_duplicates(candidates: &mut [Candidate]) {
    let mut counts: HashMap<String, usize> = HashMap::new();
    for candidate in candidates {
        let count = counts.entry(candidate.name.clone()).or_default();
        *count += 1;
        if *count > 1 {
            candidate.name += &format!(" ({count})");
        }
    }
}
