//! `policy` and `vaps` train an NNUE. Asked for a smaller model, they are the papers' teaching examples.

use std::path::Path;

use toml::{Table, Value};

use super::{BuiltIn, Request};
use crate::features::Features;
use crate::model::Architecture;
use crate::support::Result;

/// Each such recipe, and its teaching example.
const EXAMPLES: [(&str, &str); 2] = [("policy", "policy-counts"), ("vaps", "vaps-counts")];

impl Request {
    /// This request, with such a recipe suited to the model that the user's keys ask for. `shape_of` reads
    /// a first net's, which then is the run's.
    pub fn suited_to_model(
        &self,
        shape_of: impl FnOnce(&Path) -> Result<Option<Architecture>>,
    ) -> Result<Self> {
        let is_named = |(name, _): &(&str, &str)| self.builtin_name() == Some(name);
        let Some((name, example)) = EXAMPLES.into_iter().find(is_named) else {
            return Ok(self.clone());
        };
        let keys = self.given_keys();
        let init = keys.get("training.init").and_then(Value::as_str).filter(|net| !net.is_empty());
        let shape = init.map(Path::new).map(shape_of).transpose()?.flatten();
        let is_small = shape
            .as_ref()
            .map_or_else(|| asks_for_small_model(&keys), |net| !net.is_nnue_or_sfnn());
        let mut text =
            BuiltIn::current(if is_small { example } else { name }).expect("it is built in").text;
        if let Some(shape) = shape {
            let mut table: Table = text.parse().expect("a test reads it");
            table.insert("model".into(), Value::try_from(shape).expect("recipes come from TOML"));
            text = table.to_string();
        }
        Ok(self.with_builtin(BuiltIn { name: name.into(), text }))
    }
}

/// Whether the dotted `keys` name features or a kind of network that no NNUE has.
fn asks_for_small_model(keys: &Table) -> bool {
    let text = |key| keys.get(key).and_then(Value::as_str);
    let features = text("model.features").and_then(|name| Features::try_from(name.to_owned()).ok());
    features.is_some_and(|features| features.sparse().is_none_or(|set| set.corrects_material()))
        || matches!(text("model.network.kind"), Some("linear" | "sigmoid"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing::architecture;
    use crate::recipe::{Recipe, Setting};

    fn suited(name: &str, settings: &[(&str, &str)], net: Option<Architecture>) -> Recipe {
        let setting = |&(key, value): &(&str, &str)| Setting {
            key: key.into(),
            value: value.into(),
            given_as: None,
        };
        let request = Request::new(name, settings.iter().map(setting).collect()).unwrap();
        request.suited_to_model(|_| Ok(net)).unwrap().recipe().unwrap()
    }

    #[test]
    fn a_small_model_gets_the_teaching_example_and_a_first_net_gives_its_shape() {
        for (name, example) in EXAMPLES {
            let [nnue, example] = [name, example].map(|name| Recipe::load(name, &[]).unwrap());
            assert_eq!(suited(name, &[], None), nnue);
            assert!(suited(name, &[("model.features", "halfkp")], None).model.is_nnue_or_sfnn());
            for setting in [("model.features", "v1"), ("model.network.kind", "linear")] {
                assert_eq!(suited(name, &[setting], None).to_toml(), example.to_toml());
            }
            for (net, expected) in [
                (architecture("v2", "kind = 'sigmoid'"), &example),
                (architecture("halfka", "width = 8"), &nnue),
            ] {
                let recipe = suited(name, &[("training.init", "net")], Some(net.clone()));
                assert_eq!((&recipe.model, &recipe.optimizer), (&net, &expected.optimizer));
            }
        }
    }
}
