//! Measures what the methods that learn from play have learned: strength, piece values and style.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::data::sample;
use crate::eval;
use crate::model::Checkpoint;
use crate::pipeline::rating::play_with_styles;
use crate::pipeline::selfplay::{RunSummary, SelfPlayRun};
use crate::play::{Elo, Limit, Match, Openings, PlayerSpec, Versions};
use crate::recipe::Recipe;
use crate::support::{Error, ProgressMonitor, Result, files};
use crate::train::Hook;

/// Beside a run's model. It only saves time, so one that cannot be read is measured again.
const STRENGTH_FILE: &str = "strength.json";
const VERSION: u32 = 1;

/// The matches of a study.
pub struct Examination<'a> {
    pub games: u64,
    pub limit: Limit,
    pub openings: &'a Openings,
    pub seed: u64,
    pub monitor: &'a dyn ProgressMonitor,
}

/// What a run has come to, against standard piece values.
#[derive(Serialize, Deserialize)]
pub struct Strength {
    pub generations: u64,
    pub positions: u64,
    pub parameters: u64,
    /// In the alpha-beta search.
    pub search: Elo,
    /// As a Boltzmann policy, if it was trained as one. Its opponent still searches.
    pub policy: Option<Elo>,
    pub piece_values: BTreeMap<String, f64>,
}

#[derive(Serialize, Deserialize)]
struct StoredStrength {
    version: u32,
    /// The matches that were played, the search that played them, and the recipe with its budget.
    conditions: String,
    strength: Strength,
}

/// A residual against its own base.
#[derive(Serialize)]
pub struct StyleFigures {
    #[serde(flatten)]
    pub elo: Elo,
    /// The fraction of the games in which it reached each style of its recipe.
    pub styles: BTreeMap<String, f64>,
}

impl Examination<'_> {
    /// Finishes `run` and measures its model. The result is stored in the run's folder, so that a study
    /// that continues repeats neither.
    pub fn run(&self, run: &SelfPlayRun, hooks: &mut dyn Hook) -> Result<Strength> {
        let Self { games, limit, seed, .. } = self;
        let versions = Versions::current();
        let recipe = run.recipe.to_toml();
        let conditions = format!("{games} games at {limit:?}, seed {seed}, {versions:?}\n{recipe}");
        let path = run.out.join(STRENGTH_FILE);
        let stored = std::fs::read(&path).ok();
        let stored = stored.and_then(|bytes| serde_json::from_slice::<StoredStrength>(&bytes).ok());
        if let Some(stored) =
            stored.filter(|stored| stored.version == VERSION && stored.conditions == conditions)
        {
            return Ok(stored.strength);
        }
        let strength = self.strength(&run.run(hooks)?)?;
        let stored = StoredStrength { version: VERSION, conditions, strength };
        files::write_atomically(&path, serde_json::to_vec(&stored).expect("its keys are strings"))?;
        Ok(stored.strength)
    }

    fn strength(&self, run: &RunSummary) -> Result<Strength> {
        let model = &run.model;
        let checkpoint = Checkpoint::open(model)?;
        let against_material = |prefix: &str| -> Result<Elo> {
            let player =
                PlayerSpec::open(&format!("{prefix}{}", model.display()), &[], self.limit)?;
            let players = [player, PlayerSpec::open("material", &[], self.limit)?];
            Ok(self.match_of(&players).run(self.monitor)?.results.elo())
        };
        let mut evaluator = eval::from_checkpoint(&checkpoint)?;
        Ok(Strength {
            generations: run.generations,
            positions: run.positions,
            parameters: checkpoint.parameters(),
            search: against_material("")?,
            policy: checkpoint.temperature.map(|_| against_material("policy:")).transpose()?,
            piece_values: eval::piece_values(evaluator.as_mut(), &sample::usual_states()),
        })
    }

    pub fn style(&self, model: &Path) -> Result<StyleFigures> {
        let checkpoint = Checkpoint::open(model)?;
        let base = checkpoint.base.as_ref().ok_or_else(|| {
            Error::file(model, "has no residual; name the result of a recipe such as `style`")
        })?;
        let recipe = Recipe::parse(&checkpoint.recipe)
            .map_err(|problem| Error::file(model, format!("in its recipe, {problem}")))?;
        let player = |name, net| -> Result<PlayerSpec> {
            Ok(PlayerSpec::from_evaluator(name, eval::from_checkpoint(net)?, self.limit))
        };
        let players = [player("keiko", &checkpoint)?, player("base", &base.model)?];
        let (elo, styles) =
            play_with_styles(&self.match_of(&players), &recipe.rewards.styles, self.monitor)?;
        Ok(StyleFigures { elo, styles })
    }

    fn match_of<'a>(&'a self, players: &'a [PlayerSpec; 2]) -> Match<'a> {
        Match { seed: self.seed, ..Match::new(players, self.openings, self.games) }
    }
}
