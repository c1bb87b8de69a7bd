//! Float weights that describe themselves.

use std::path::Path;

use serde_json::json;

use super::tensors::{Format, Metadata, field};
use super::{Architecture, Array, Arrays, Tree};
use crate::features::Features;
use crate::features::mate::MATE;
use crate::support::Result;

/// The scale of YaneuraOu's learner, which most shogi data follows.
pub const DEFAULT_SCORE_SCALE: f32 = 600.0;

const FORMAT: Format = Format { name: "keiko-model", version: 1 };

#[derive(Clone, Debug, PartialEq)]
pub struct Checkpoint {
    pub architecture: Architecture,
    /// Exactly the tensors that the architecture lists.
    pub arrays: Arrays,
    /// On top of the network; all of one depth.
    pub trees: Vec<Tree>,
    /// The network gives the log-odds of winning; times this, a score.
    pub score_scale: f32,
    /// The recipe that made the weights, as TOML.
    pub recipe: String,
}

#[derive(Clone, Copy)]
pub struct Layer<'a> {
    pub weight: &'a [f32],
    pub bias: &'a [f32],
}

impl Checkpoint {
    pub fn zeros(architecture: &Architecture) -> Self {
        let tensors = architecture.tensors().into_iter();
        Self {
            architecture: architecture.clone(),
            arrays: tensors.map(|(name, shape)| (name, Array::zeros(shape))).collect(),
            trees: Vec::new(),
            score_scale: DEFAULT_SCORE_SCALE,
            recipe: String::new(),
        }
    }

    pub fn parameters(&self) -> u64 {
        self.architecture.parameters()
            + self.trees.iter().map(|tree| tree.leaves.len() as u64).sum::<u64>()
    }

    /// The architecture, and the trees if there are any.
    pub fn description(&self) -> String {
        match self.trees.len() {
            0 => self.architecture.to_string(),
            count => format!("{} with {count} trees", self.architecture),
        }
    }

    /// Whether its output is the log-odds of a mate, and no evaluation.
    pub fn predicts_mates(&self) -> bool {
        let objective = || {
            Some(
                self.recipe
                    .parse::<toml::Table>()
                    .ok()?
                    .get("objective")?
                    .get("kind")?
                    .as_str()?
                    .to_owned(),
            )
        };
        self.architecture.features == Features::Dense(&MATE)
            && objective().is_none_or(|kind| kind == "mate")
    }

    pub fn layer(&self, name: &str) -> Layer<'_> {
        let part = |part| &self.arrays[&format!("{name}.{part}")].values[..];
        Layer { weight: part("weight"), bias: part("bias") }
    }

    pub fn set_layer(&mut self, name: &str, weight: Vec<f32>, bias: Vec<f32>) {
        for (part, values) in [("weight", weight), ("bias", bias)] {
            let array = self.arrays.get_mut(&format!("{name}.{part}")).expect("a listed layer");
            assert_eq!(array.values.len(), values.len());
            array.values = values;
        }
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        let metadata = Metadata::from([
            ("architecture".into(), json!(self.architecture).to_string()),
            ("score_scale".into(), self.score_scale.to_string()),
            ("recipe".into(), self.recipe.clone()),
        ]);
        FORMAT.write(path, metadata, self.arrays.iter().chain(&Tree::to_arrays(&self.trees)))
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, String> {
        let (mut metadata, mut arrays) = FORMAT.read(bytes)?;
        let checkpoint = Self {
            architecture: field(&metadata, "architecture")?,
            score_scale: field(&metadata, "score_scale")?,
            trees: Tree::take_from(&mut arrays)?,
            recipe: metadata.remove("recipe").unwrap_or_default(),
            arrays,
        };
        checkpoint.check().map(|()| checkpoint)
    }

    /// Names the first thing that no evaluator could use.
    pub fn check(&self) -> Result<(), String> {
        self.architecture.check()?;
        if !(self.score_scale.is_finite() && self.score_scale > 0.0) {
            return Err(format!("its score scale {} is not a positive number", self.score_scale));
        }
        let tensors = self.architecture.tensors();
        if let Some(stray) =
            self.arrays.keys().find(|&key| tensors.iter().all(|(name, _)| name != key))
        {
            return Err(format!("tensor {stray} has no place in {}", self.architecture));
        }
        for (name, shape) in tensors {
            let array =
                self.arrays.get(&name).ok_or_else(|| format!("tensor {name} is missing"))?;
            if array.shape != shape {
                let needs = format!("{} needs {shape:?}", self.architecture);
                return Err(format!("tensor {name} has shape {:?}, but {needs}", array.shape));
            }
            if let Some(value) = array.values.iter().find(|value| !value.is_finite()) {
                return Err(format!("tensor {name} holds {value}; use an earlier checkpoint"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing::{architecture, random_checkpoint, random_trees};

    fn saved(checkpoint: &Checkpoint) -> Vec<u8> {
        let folder = tempfile::tempdir().unwrap();
        checkpoint.save(&folder.path().join("m")).unwrap();
        std::fs::read(folder.path().join("m")).unwrap()
    }

    fn small() -> Checkpoint {
        random_checkpoint(&architecture("kp", "width = 2, hidden = [3]"))
    }

    #[test]
    fn a_checkpoint_comes_back_whole() {
        let checkpoint = Checkpoint { score_scale: 433.3, recipe: "# 稽古\n".into(), ..small() };
        assert_eq!(Checkpoint::from_bytes(&saved(&checkpoint)), Ok(checkpoint));
    }

    #[test]
    fn trees_come_back_whole_and_their_damage_is_named() {
        let mut checkpoint = Checkpoint { trees: random_trees(3, 4), ..small() };
        assert_eq!(Checkpoint::from_bytes(&saved(&checkpoint)).as_ref(), Ok(&checkpoint));
        checkpoint.trees[1].inputs[2] = 999;
        assert!(Checkpoint::from_bytes(&saved(&checkpoint)).unwrap_err().contains("no input"));
        checkpoint.trees.iter_mut().for_each(|tree| _ = tree.leaves.pop());
        assert!(Checkpoint::from_bytes(&saved(&checkpoint)).unwrap_err().contains("not complete"));
    }

    #[test]
    fn damage_is_named() {
        let bytes = saved(&small());
        for length in [0, 7, 100, bytes.len() - 1] {
            assert!(Checkpoint::from_bytes(&bytes[..length]).unwrap_err().contains("cut off"));
        }
        let edited = |from: &str, to: &str| {
            let at =
                bytes.windows(from.len()).position(|window| window == from.as_bytes()).unwrap();
            Checkpoint::from_bytes(&[&bytes[..at], to.as_bytes(), &bytes[at + to.len()..]].concat())
        };
        assert!(edited(r#""version":"1""#, r#""version":"2""#).unwrap_err().contains("upgrade"));
        assert!(
            edited(r#"width\":2"#, r#"width\":4"#).unwrap_err().contains("table.weight has shape")
        );
        let mut broken = small();
        broken.arrays.get_mut("dense.0.bias").unwrap().values[1] = f32::NAN;
        assert!(
            Checkpoint::from_bytes(&saved(&broken)).unwrap_err().contains("dense.0.bias holds NaN")
        );
    }
}
