//! The candidates of a comparison: models as they are, and recipes expanded by sweeps.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::model::{DEFAULT_MODEL, Model};
use crate::recipe::{Request, Setting};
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
    /// A model that exists already.
    Model(PathBuf),
    /// A recipe that could not be read, and why.
    Broken(Error),
}

impl Candidate {
    pub(super) fn is_builtin(&self) -> bool {
        matches!(&self.source, CandidateSource::Model(path) if path == DEFAULT_MODEL)
    }

    fn is_broken(&self) -> bool {
        matches!(self.source, CandidateSource::Broken(_))
    }
}

/// A candidate for each of `names` that is a model, and for each other name one for every
/// combination of the `sweeps`. A sweep is the values of one key.
///
/// `request` reads the recipe of a name with one combination. If no candidate can be read, this fails
/// with the first error, before the caller generates data for nothing.
pub fn expand_candidates(
    names: &[String],
    sweeps: &[Vec<Setting>],
    request: impl Fn(&str, &[Setting]) -> Result<Request>,
) -> Result<Vec<Candidate>> {
    let variants = combinations(sweeps);
    let mut candidates = Vec::new();
    for name in names {
        if Model::is_named_by(Path::new(name)) {
            let source = CandidateSource::Model(name.into());
            candidates.push(Candidate { name: name.clone(), source });
            continue;
        }
        for variant in &variants {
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
