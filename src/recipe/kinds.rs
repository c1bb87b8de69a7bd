//! The objectives that `objective.kind` can name.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock, Mutex};

use serde::Serialize;
use serde::de::DeserializeOwned;
use toml::Table;

use crate::objective::games::OnGames;
use crate::objective::{Objective, Value, bootstrap, imitation, mate, policy_gradient, td, vaps};
use crate::support::{Error, Result};
use crate::train::AnyObjective;

/// The built-in kinds, then those that this process has added.
static KINDS: LazyLock<Mutex<Vec<Arc<Kind>>>> = LazyLock::new(|| {
    let built_in = [
        Kind::of::<Value>("value"),
        Kind::of::<OnGames<td::Td>>("td"),
        Kind::of::<OnGames<td::TdLeaf>>("tdleaf"),
        Kind::of::<OnGames<bootstrap::RootStrap>>("rootstrap"),
        Kind::of::<OnGames<bootstrap::TreeStrap>>("treestrap"),
        Kind::of::<OnGames<policy_gradient::PgLeaf>>("pgleaf"),
        Kind::of::<OnGames<policy_gradient::PgExpectation>>("pg-expectation"),
        Kind::of::<OnGames<imitation::Imitation>>("supervised"),
        Kind::of::<OnGames<vaps::Vaps>>("vaps"),
        Kind::without_keys("online-td", Method::OnlineTd),
        Kind::without_keys("regression", Method::Regression),
        Kind { method: Method::MatePrediction, ..Kind::of::<mate::MatePrediction>("mate") },
    ];
    Mutex::new(built_in.map(Arc::new).into())
});

/// The keys of `[objective]` that belong to no kind.
pub const COMMON_KEYS: [&str; 2] = ["kind", "score_scale"];

/// How a kind of objective is trained.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// By the training loop, on the data as it is.
    Gradient,
    /// By the training loop, on positions that the mate solver has labelled.
    MatePrediction,
    /// By iterated regression, which takes no gradient steps.
    Regression,
    /// By TD(0), with a step of plain gradient descent after every position.
    OnlineTd,
}

impl Method {
    pub fn uses_training_loop(self) -> bool {
        matches!(self, Self::Gradient | Self::MatePrediction)
    }
}

/// An objective's settings, read from its keys.
pub struct Parsed {
    /// Each of its keys that has a value, defaults included.
    pub keys: Table,
    /// `None` for a method that does not use the training loop.
    pub objective: Option<Arc<dyn AnyObjective>>,
}

pub struct Kind {
    pub name: String,
    pub method: Method,
    /// The fields of its settings.
    pub keys: BTreeSet<String>,
    parse: fn(Table) -> Result<Parsed, String>,
}

impl Kind {
    fn of<O: Objective + Default + Serialize + DeserializeOwned>(name: &str) -> Self {
        // Unlike TOML, JSON also lists the keys that are unset.
        let defaults = serde_json::to_value(O::default()).unwrap_or_default();
        let keys = defaults.as_object().into_iter().flat_map(|fields| fields.keys().cloned());
        let parse = |table: Table| {
            let objective: O =
                table.try_into().map_err(|cause: toml::de::Error| cause.message().to_owned())?;
            let keys = Table::try_from(&objective).map_err(|cause| cause.to_string())?;
            Ok(Parsed { keys, objective: Some(<dyn AnyObjective>::shared(objective)) })
        };
        Self { name: name.into(), method: Method::Gradient, keys: keys.collect(), parse }
    }

    fn without_keys(name: &str, method: Method) -> Self {
        let parse = |_| Ok(Parsed { keys: Table::new(), objective: None });
        Self { name: name.into(), method, keys: BTreeSet::new(), parse }
    }

    pub fn all() -> Vec<Arc<Self>> {
        KINDS.lock().expect("no holder panics").clone()
    }

    /// Reads this kind's own keys from `table`, and passes over the others.
    pub fn parse(&self, table: &Table) -> Result<Parsed, String> {
        let own = table.iter().filter(|(key, _)| self.keys.contains(*key));
        (self.parse)(own.map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    /// The keys of this kind that have a default, with it.
    pub fn defaults(&self) -> Table {
        self.parse(&Table::new()).expect("a kind is added only if it has defaults").keys
    }
}

/// Lets the recipes of this process say `objective.kind = "NAME"`, to train with the objective `O`.
///
/// The fields of `O` become keys of the `[objective]` table, so derive `Serialize` and `Deserialize`
/// with `#[serde(default)]`. After that, [`Run`](crate::Run) and [`cli::main`](crate::cli::main) train,
/// self-play and compare with it as with a built-in one.
pub fn add_objective<O: Objective + Default + Serialize + DeserializeOwned>(
    name: &str,
) -> Result<()> {
    let kind = Kind::of::<O>(name);
    let refuse = |problem: &str| Err(Error::invalid(format!("the objective `{name}` {problem}")));
    if let Err(cause) = kind.parse(&Table::new()) {
        return refuse(&format!(
            "cannot be read from an empty table ({cause}); give it named fields and #[serde(default)]"
        ));
    }
    if let Some(key) = COMMON_KEYS.iter().find(|&&key| kind.keys.contains(key)) {
        return refuse(&format!(
            "has a field `{key}`, which every objective has already; rename it"
        ));
    }
    let mut kinds = KINDS.lock().expect("no holder panics");
    if name.is_empty() || kinds.iter().any(|known| known.name == name) {
        return refuse("needs a name that is free; choose another");
    }
    kinds.push(Arc::new(kind));
    Ok(())
}
