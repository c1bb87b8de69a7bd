//! `[[growth]]`: the keys that a run takes on from a generation, such as a wider net and deeper games.

use toml::{Table, Value};

use super::extends::overlay;
use super::load::{explain_with_key, flatten, set};
use super::warm_start::WarmStart;
use super::{Recipe, Stage, renamed};
use crate::model::Architecture;

pub(super) const GROWTH: &str = "growth";

/// The keys and tables that hold for a whole run, or a whole stage.
const FIXED: [&str; 21] = [
    "version",
    "extends",
    "growth",
    "stages",
    "warm_start",
    "residual",
    "trees",
    "regression",
    "objective.score_scale",
    "training.seed",
    "training.init",
    "training.progress",
    "selfplay.generations",
    "selfplay.minutes",
    "selfplay.openings",
    "selfplay.random_plies",
    "selfplay.opponent",
    "selfplay.opponent_nodes",
    "selfplay.overlap",
    "selfplay.test_opponent",
    "selfplay.test_nodes",
];

/// A recipe as it holds from one generation to that of the next step.
pub struct GrowthStep {
    pub generation: u64,
    /// It has no growth, and its `selfplay.games` are those of `generation`.
    pub recipe: Recipe,
}

/// A recipe as it begins, and then as its warm start and each step of its growth leave it.
pub struct GrowthPlan {
    /// There is always a first.
    pub steps: Vec<GrowthStep>,
}

impl GrowthPlan {
    /// The recipe of one generation, counted from 1. Its `selfplay.games` are that generation's.
    pub fn in_generation(&self, generation: u64) -> Recipe {
        self.last_step(|step| step.generation <= generation).in_generation(generation)
    }

    /// The rest of this plan after so many `generations`, counted from 1 again.
    pub fn after(self, generations: u64) -> Self {
        let first = GrowthStep { generation: 1, recipe: self.in_generation(generations + 1) };
        let later = self.steps.into_iter().filter(|step| step.generation > generations + 1);
        let later =
            later.map(|step| GrowthStep { generation: step.generation - generations, ..step });
        Self { steps: [first].into_iter().chain(later).collect() }
    }

    /// The last step that `is_reached`, or else the first.
    fn last_step(&self, is_reached: impl Fn(&GrowthStep) -> bool) -> &GrowthStep {
        self.steps.iter().rfind(|step| is_reached(step)).unwrap_or(&self.steps[0])
    }
}

impl Recipe {
    pub fn growth_plan(&self) -> Result<GrowthPlan, String> {
        let main = GrowthStep { generation: 1, recipe: self.without_plan() };
        let mut steps = match self.warm_start()? {
            Some(WarmStart { generations, recipe, .. }) => {
                let generation = generations.saturating_add(1);
                vec![GrowthStep { generation: 1, recipe }, GrowthStep { generation, ..main }]
            }
            None => vec![main],
        };
        for (number, keys) in (1..).zip(&self.growth) {
            let step = steps[steps.len() - 1].followed_by(keys.clone());
            steps.push(step.map_err(|problem| format!("step {number} of {GROWTH}: {problem}"))?);
        }
        Ok(GrowthPlan { steps })
    }

    /// This recipe without its warm start and its growth.
    pub(super) fn without_plan(&self) -> Self {
        Self { warm_start: None, growth: Vec::new(), ..self.clone() }
    }

    /// The recipe of each stage, or else this one, at each step of its growth.
    pub fn parts(&self) -> Vec<Self> {
        self.parts_in(&self.stages().unwrap_or_default())
    }

    /// The same, for a caller who has the `stages` already.
    pub fn parts_in(&self, stages: &[Stage]) -> Vec<Self> {
        let recipes = stages.iter().map(|stage| &stage.recipe);
        let recipes = recipes.chain(stages.is_empty().then_some(self));
        let plans = recipes.filter_map(|recipe| recipe.growth_plan().ok());
        plans.flat_map(|plan| plan.steps).map(|step| step.recipe).collect()
    }

    /// This recipe without growth, for a trained net of the shape `model`. It has the settings of the
    /// last step whose net is no larger, but never those of the beginning, which are for random weights.
    pub(super) fn grown_to(&self, model: &Architecture) -> Result<Self, String> {
        let mut plan = Self { warm_start: None, ..self.clone() }.growth_plan()?;
        if plan.steps.len() > 1 {
            plan.steps.remove(0);
        }
        let step = plan.last_step(|step| step.recipe.model.parameters() <= model.parameters());
        Ok(Self { model: model.clone(), ..step.recipe.clone() })
    }

    /// Whether the trainer holds the same weights under both recipes.
    pub fn has_same_network(&self, other: &Self) -> bool {
        self.model == other.model && self.virtual_features() == other.virtual_features()
    }
}

impl GrowthStep {
    fn in_generation(&self, generation: u64) -> Recipe {
        let mut recipe = self.recipe.clone();
        let elapsed = generation.saturating_sub(self.generation);
        recipe.selfplay.games = recipe.selfplay.games_in(1 + elapsed);
        recipe
    }

    fn followed_by(&self, mut keys: Table) -> Result<Self, String> {
        let generation = keys.remove("generation").and_then(|value| value.try_into().ok());
        let Some(generation) = generation.filter(|&generation| generation > self.generation) else {
            return Err(format!("it needs a generation after {}", self.generation));
        };
        renamed::update(&mut keys);
        if let Some(key) = first_fixed_key(&keys) {
            return Err(format!("{key} cannot change as a run grows; set it at the top"));
        }
        let mut table = self.in_generation(generation).to_table();
        overlay(&mut table, keys);
        let recipe = Recipe::from_table(table).map_err(|cause| explain_with_key(&cause))?;
        recipe.check()?;
        if recipe.objective.needs().on_policy() && !recipe.has_same_network(&self.recipe) {
            return Err(
                "a new [model] first learns from the old one's games, which a policy gradient cannot"
                    .into(),
            );
        }
        Ok(Self { generation, recipe })
    }
}

/// The first of `keys` that cannot change in the course of a run.
pub(super) fn first_fixed_key(keys: &Table) -> Option<&'static str> {
    let written = flatten(keys);
    FIXED.into_iter().find(|&key| keys.contains_key(key) || written.contains_key(key))
}

/// Makes the growth in `recipe` give way to `changes`, which are about to be laid over it. A key that
/// they set then holds throughout, and a shape, a first net or another objective ends all growth.
pub(super) fn give_way(recipe: &mut Table, changes: &Table) {
    let changes = flatten(changes);
    let ends_growth = |(key, value): (&String, &Value)| match key.as_str() {
        "objective.kind" => !matches!(value.as_str(), Some("" | "value")),
        "training.init" => value.as_str() != Some(""),
        key => key.split('.').next() == Some("model"),
    };
    if changes.iter().any(ends_growth) {
        recipe.remove(GROWTH);
    }
    let steps = recipe.get_mut(GROWTH).and_then(Value::as_array_mut).into_iter().flatten();
    for step in steps.filter_map(Value::as_table_mut) {
        for key in changes.keys().filter(|&key| key.contains('.')) {
            if flatten(step).contains_key(key) {
                set(step, key, "").expect("the path leads through tables");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recipe::{Request, Setting};

    const GROWING: &str = "
        model.network = { width = 16, hidden = [] }
        selfplay = { games = 100, growth = 2, nodes = 50 }
        growth = [
            { generation = 3, model.network.width = 32, selfplay.growth = 1.5 },
            { generation = 5, model.network.width = 64, selfplay = { nodes = 80, games = 10 } },
        ]";

    /// The width, the nodes and the games of the first six generations.
    fn course(recipe: &Recipe) -> [(usize, u64, u64); 6] {
        let plan = recipe.growth_plan().unwrap();
        [1, 2, 3, 4, 5, 6].map(|generation| {
            let Recipe { model, selfplay, .. } = plan.in_generation(generation);
            (model.transformer_width().unwrap(), selfplay.nodes, selfplay.games)
        })
    }

    /// A request for a file of this `text`, which extends [`GROWING`].
    fn request(text: &str, settings: &[(&str, &str)]) -> Request {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("mine.toml");
        std::fs::write(folder.path().join("base.toml"), GROWING).unwrap();
        std::fs::write(&path, format!("extends = 'base.toml'\n{text}")).unwrap();
        let setting = |&(key, value): &(&str, &str)| Setting {
            key: key.into(),
            value: value.into(),
            given_as: None,
        };
        Request::new(path.to_str().unwrap(), settings.iter().map(setting).collect()).unwrap()
    }

    #[test]
    fn each_step_keeps_what_the_earlier_ones_set() {
        let recipe = Recipe::parse(GROWING).unwrap();
        let expected = [
            (16, 50, 100),
            (16, 50, 200),
            (32, 50, 400),
            (32, 50, 600),
            (64, 80, 10),
            (64, 80, 15),
        ];
        assert_eq!(course(&recipe), expected);
        assert_eq!(course(&Recipe::parse(&recipe.to_toml()).unwrap()), expected);
    }

    #[test]
    fn the_rest_of_a_plan_has_the_same_generations() {
        let plan = || Recipe::parse(GROWING).unwrap().growth_plan().unwrap();
        for (done, more) in (0..6).flat_map(|done| (1..4).map(move |more| (done, more))) {
            assert_eq!(plan().after(done).in_generation(more), plan().in_generation(done + more));
        }
    }

    #[test]
    fn a_key_that_the_user_sets_holds_throughout_and_a_shape_ends_growth() {
        let last = |text, settings| course(&request(text, settings).recipe().unwrap())[5];
        assert_eq!(last("", &[]), (64, 80, 15));
        assert_eq!(last("selfplay.nodes = 7", &[]), (64, 7, 15));
        assert_eq!(last("", &[("selfplay.nodes", "7")]), (64, 7, 15));
        assert_eq!(last("", &[("selfplay", "{ games = 4, growth = 1 }")]), (64, 80, 4));
        assert_eq!(last("", &[("training.init", "")]), (64, 80, 15));
        assert_eq!(last("model.network.width = 8", &[]), (8, 50, 3200));
        assert_eq!(last("", &[("model.features", "ka2")]), (16, 50, 3200));
        assert_eq!(last("", &[("training.init", "net")]), (16, 50, 3200));
        assert_eq!(last("optimizer.batch = 4", &[("objective.kind", "td")]), (16, 50, 3200));
        assert_eq!(last("", &[("growth", "[]")]), (16, 50, 3200));
    }

    #[test]
    fn a_stage_grows_unless_it_has_a_shape() {
        let text = "stages = [{ name = 'a' }, { name = 'b', model.network.width = 8 }]";
        let parts = request(text, &[]).recipe().unwrap().parts();
        let widths = parts.iter().map(|part| part.model.transformer_width().unwrap());
        assert_eq!(widths.collect::<Vec<_>>(), [16, 32, 64, 8]);
    }

    #[test]
    fn a_first_net_gives_its_shape_and_gets_the_settings_for_its_size() {
        let init = ("training.init", "net");
        assert_eq!(request("", &[]).shaping_net(), None);
        assert_eq!(request("", &[init, ("model.features", "kp")]).shaping_net(), None);
        assert_eq!(request("training.init = 'net'", &[]).shaping_net(), Some("net".into()));
        for (width, expected) in [(8, (8, 50, 400)), (48, (48, 50, 400)), (64, (64, 80, 10))] {
            let text = format!("model.network = {{ width = {width}, hidden = [] }}");
            let model = Recipe::parse(&text).unwrap().model;
            let recipe = request("", &[init]).with_shape(model).recipe().unwrap();
            assert_eq!(course(&recipe)[0], expected);
            assert!(recipe.growth.is_empty());
        }
    }

    #[test]
    fn a_faulty_step_is_named() {
        for (steps, problem) in [
            ("{}", "step 1 of growth: it needs a generation after 1"),
            (
                "{ generation = 4 }, { generation = 4 }",
                "step 2 of growth: it needs a generation after 4",
            ),
            ("{ generation = 2, training.seed = 1 }", "training.seed cannot change"),
            ("{ generation = 2, selfplay.node = 1 }", "unknown key `node`"),
            ("{ generation = 2, model.network.width = 0 }", "model.network.width"),
        ] {
            let error = request(&format!("growth = [{steps}]"), &[]).recipe().unwrap_err();
            assert!(error.to_string().contains(problem), "{error}");
        }
    }
}
