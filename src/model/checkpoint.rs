//! Float weights that describe themselves.

use std::collections::BTreeMap;
use std::path::Path;

use super::quantize::{MAX_FV_SCALE, ONE};
use super::tensors::{
    Metadata, StoredTensor, TensorFormat, field, first_failing, optional_field, to_arrays,
};
use super::{Architecture, Array, Arrays, Base, Model, TABLE_WEIGHT, Tree, compact};
use crate::features::mate::MATE;
use crate::features::{Features, ProgressTable};
use crate::support::files::Existing;
use crate::support::text::excerpt;
use crate::support::{Error, Result, ranges};

/// The score that multiplies the odds of winning by e, in YaneuraOu's learner and in most shogi data.
pub const DEFAULT_SCORE_SCALE: f32 = 600.0;

const FORMAT: TensorFormat = TensorFormat { name: "keiko-model", version: 1 };
/// Version 2 adds the compact table. Files without one keep version 1, which more programs read.
const COMPACT_FORMAT: TensorFormat = TensorFormat { version: 2, ..FORMAT };
const FEATURES_HASH: &str = "features_hash";
const FV_SCALE: &str = "fv_scale";
const TEMPERATURE: &str = "temperature";
const FADE: &str = "fade";
const PROGRESS: &str = "progress.weight";
/// The metadata and the tensors of a base are stored under names that begin with this.
const OF_BASE: &str = "base/";

/// The weights of a trained model, with all that is needed to use them. It is stored as safetensors.
#[derive(Clone, Debug, PartialEq)]
pub struct Checkpoint {
    pub(crate) architecture: Architecture,
    /// Exactly the tensors that the architecture lists.
    pub(crate) arrays: Arrays,
    /// If set, the network is a residual, and this gives the scores.
    pub(crate) base: Option<Base>,
    /// On top of the network; all of one depth.
    pub(crate) trees: Vec<Tree>,
    /// An SFNN has this if its buckets go by the progress of the game.
    pub(crate) progress: Option<ProgressTable>,
    pub(crate) output: Output,
    /// The network gives log-odds; times this, a score.
    pub(crate) score_scale: f32,
    /// The `FV_SCALE` that the weights were rounded for in training. Without it, one is chosen that fits.
    pub(crate) fv_scale: Option<i32>,
    /// The temperature of the Boltzmann policy that the weights were trained for, if they were.
    pub(crate) temperature: Option<f32>,
    /// The recipe that made the weights, as TOML.
    pub(crate) recipe: String,
}

/// The event whose log-odds a model gives, for the side to move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Output {
    /// It wins the game. Only such a model is an evaluation.
    #[default]
    Win,
    /// It has a forced mate.
    Mate,
}

impl Output {
    fn name(self) -> &'static str {
        match self {
            Self::Win => "win",
            Self::Mate => "mate",
        }
    }

    fn named(name: &str) -> Result<Self, String> {
        let known = [Self::Win, Self::Mate].into_iter().find(|output| output.name() == name);
        known.ok_or_else(|| format!("its output `{}` is unknown; upgrade keiko", excerpt(name)))
    }
    /// The output of a checkpoint that does not state it.
    fn implied_by(features: Features, recipe: &str) -> Self {
        let recipe: toml::Table = recipe.parse().unwrap_or_default();
        let kind = recipe.get("objective").and_then(|objective| objective.get("kind")?.as_str());
        let is_mate = features == Features::Dense(&MATE) && kind.is_none_or(|kind| kind == "mate");
        if is_mate { Self::Mate } else { Self::Win }
    }
}

/// The tensors `NAME.weight` and `NAME.bias` of a checkpoint.
#[derive(Clone, Copy)]
pub struct Layer<'a> {
    pub weight: &'a [f32],
    pub bias: &'a [f32],
}

impl Checkpoint {
    /// Reads a checkpoint file, a run folder's model, an nn.bin or `builtin`.
    pub fn open(model: impl AsRef<Path>) -> Result<Self> {
        let path = model.as_ref();
        let checkpoint = Model::open(path)?.into_checkpoint();
        checkpoint.ok_or_else(|| Error::file(path, "has no weights; name a trained model"))
    }

    /// The features and the layers of the model.
    pub fn architecture(&self) -> &Architecture {
        &self.architecture
    }

    /// The factor that turns the model's output, the log-odds of winning, into a score.
    pub fn score_scale(&self) -> f32 {
        self.score_scale
    }

    /// Each tensor's name, shape and values. docs/porting.md says what they mean.
    pub fn tensors(&self) -> impl Iterator<Item = (&str, &[usize], &[f32])> {
        self.arrays.iter().map(|(name, array)| (name.as_str(), &array.shape[..], &array.values[..]))
    }

    pub(crate) fn zeros(architecture: &Architecture) -> Self {
        let tensors = architecture.tensors().into_iter();
        Self {
            architecture: architecture.clone(),
            arrays: tensors.map(|(name, shape)| (name, Array::zeros(shape))).collect(),
            base: None,
            trees: Vec::new(),
            progress: None,
            output: Output::Win,
            score_scale: DEFAULT_SCORE_SCALE,
            fv_scale: None,
            temperature: None,
            recipe: String::new(),
        }
    }

    pub(crate) fn parameters(&self) -> u64 {
        self.architecture.parameters()
            + self.base.as_ref().map_or(0, |base| base.model.parameters())
            + self.trees.iter().map(|tree| tree.leaves.len() as u64).sum::<u64>()
            // The additive terms of all trees play as one.
            + self.trees.first().map_or(0, |tree| tree.additive.len() as u64)
    }

    /// Whether this is a network of `architecture` and nothing more.
    pub(crate) fn is_plain(&self, architecture: &Architecture) -> bool {
        self.architecture == *architecture && self.trees.is_empty() && self.base.is_none()
    }

    /// Its base if it has one, and else itself.
    #[cfg(feature = "train")]
    pub(crate) fn without_residual(self) -> Self {
        match self.base {
            Some(base) => std::sync::Arc::unwrap_or_clone(base.model),
            None => self,
        }
    }

    /// The architecture, with the base and the trees if there are any.
    pub(crate) fn description(&self) -> String {
        let mut text = self.architecture.to_string();
        if let Some(Base { model, fade }) = &self.base {
            text += &format!(" until ply {}, on top of {}", fade.fade_until, model.description());
        }
        if !self.trees.is_empty() {
            text += &format!(" with {} trees", self.trees.len());
        }
        text
    }

    pub(crate) fn layer(&self, name: &str) -> Layer<'_> {
        let part = |part| &self.arrays[&format!("{name}.{part}")].values[..];
        Layer { weight: part("weight"), bias: part("bias") }
    }

    pub(crate) fn set_layer(&mut self, name: &str, weight: Vec<f32>, bias: Vec<f32>) {
        for (part, values) in [("weight", weight), ("bias", bias)] {
            let array = self.arrays.get_mut(&format!("{name}.{part}")).expect("a listed layer");
            assert_eq!(array.values.len(), values.len());
            array.values = values;
        }
    }

    /// Writes the checkpoint to `path`, in place of any file there. The file appears whole or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let others = self.other_arrays();
        FORMAT.write(
            path.as_ref(),
            self.metadata(),
            self.arrays.iter().chain(&others),
            Existing::Replace,
        )
    }

    pub(crate) fn is_compact_file(path: &Path) -> bool {
        COMPACT_FORMAT.read_metadata(path).is_ok() && FORMAT.read_metadata(path).is_err()
    }

    /// The file that has the compact `table` in place of the feature transformer's weights.
    pub(super) fn to_compact_bytes(&self, table: &[u8]) -> Vec<u8> {
        let others = self.other_arrays();
        let arrays = self.arrays.iter().chain(&others).filter(|&(name, _)| name != TABLE_WEIGHT);
        let mut tensors: Vec<_> = arrays.map(StoredTensor::of_array).collect();
        tensors.push(StoredTensor::of_bytes(compact::TENSOR, table));
        let mut bytes = Vec::new();
        let written = COMPACT_FORMAT.encode(self.metadata(), &tensors, &mut bytes);
        written.expect("writing to memory cannot fail");
        bytes
    }

    fn metadata(&self) -> Metadata {
        let mut metadata = Metadata::from([
            ("architecture".into(), self.architecture.to_json().to_string()),
            ("output".into(), self.output.name().into()),
            ("score_scale".into(), self.score_scale.to_string()),
            ("recipe".into(), self.recipe.clone()),
        ]);
        metadata.extend(
            self.architecture.features.fingerprint().map(|hash| (FEATURES_HASH.into(), hash)),
        );
        metadata.extend(self.fv_scale.map(|scale| (FV_SCALE.into(), scale.to_string())));
        metadata.extend(self.temperature.map(|value| (TEMPERATURE.into(), value.to_string())));
        if let Some(Base { model, fade }) = &self.base {
            metadata.insert(FADE.into(), serde_json::json!(fade).to_string());
            metadata.extend(named_for_base(model.metadata()));
        }
        metadata
    }

    /// The tensors that are stored after the network's.
    fn other_arrays(&self) -> Arrays {
        let mut arrays = Tree::to_arrays(&self.trees);
        arrays.extend(progress_to_arrays(self.progress.as_ref()));
        if let Some(Base { model, .. }) = &self.base {
            arrays.extend(named_for_base(model.arrays.clone()));
            arrays.extend(named_for_base(model.other_arrays()));
        }
        arrays
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self, String> {
        let (mut checkpoint, table) = Self::with_table_apart(bytes)?;
        if let Some(table) = table {
            let count = checkpoint.architecture.features.count();
            let values = table.iter().map(|&weight| f32::from(weight) / ONE as f32).collect();
            let array = Array { shape: vec![count, table.len() / count], values };
            checkpoint.arrays.insert(TABLE_WEIGHT.into(), array);
        }
        Ok(checkpoint)
    }

    /// Reads a file. Of a compact one, the checkpoint lacks the table, whose integers come beside it.
    pub(super) fn with_table_apart(bytes: &[u8]) -> Result<(Self, Option<Vec<i16>>), String> {
        let (metadata, mut tensors) = COMPACT_FORMAT.decode(bytes)?;
        let table = tensors.extract_if(.., |tensor| tensor.name == compact::TENSOR).next();
        let checkpoint = Self::from_parts(metadata, to_arrays(&tensors)?)?;
        checkpoint.check_without(table.as_ref().map(|_| TABLE_WEIGHT))?;
        let expand = |table: StoredTensor| {
            let weights = compact::expand(table.bytes, &checkpoint.architecture);
            weights.map_err(|problem| format!("tensor {} {problem}", table.name))
        };
        let table = table.map(expand).transpose()?;
        Ok((checkpoint, table))
    }

    /// The caller checks the result.
    fn from_parts(mut metadata: Metadata, mut arrays: Arrays) -> Result<Self, String> {
        let architecture = stored_architecture(&metadata)?;
        let features = architecture.features;
        if metadata.remove(FEATURES_HASH).is_some_and(|hash| Some(hash) != features.fingerprint()) {
            return Err(format!(
                "was trained on another feature set called `{}`; use the program that trained it",
                features.name()
            ));
        }
        let recipe = metadata.remove("recipe").unwrap_or_default();
        let output = match metadata.get("output") {
            Some(name) => Output::named(name)?,
            None => Output::implied_by(features, &recipe),
        };
        let base = match optional_field(&metadata, FADE)? {
            Some(fade) => {
                let mut metadata = take_of_base(&mut metadata);
                // A base has no base, and the check then names its stray tensors.
                metadata.remove(FADE);
                let model = Self::from_parts(metadata, take_of_base(&mut arrays));
                let model = model.and_then(|model| model.check().map(|()| model));
                let model = model.map_err(|problem| format!("in its base: {problem}"))?;
                Some(Base { model: model.into(), fade })
            }
            None => None,
        };
        Ok(Self {
            architecture,
            base,
            score_scale: field(&metadata, "score_scale")?,
            fv_scale: optional_field(&metadata, FV_SCALE)?,
            temperature: optional_field(&metadata, TEMPERATURE)?,
            trees: Tree::take_from(&mut arrays)?,
            progress: take_progress(&mut arrays)?,
            output,
            recipe,
            arrays,
        })
    }

    /// Names the first thing that no evaluator could use.
    pub(crate) fn check(&self) -> Result<(), String> {
        self.check_without(None)
    }

    /// Like [`check`](Self::check), where the tensor `absent` is held elsewhere.
    fn check_without(&self, absent: Option<&str>) -> Result<(), String> {
        self.architecture.check()?;
        if !(self.score_scale.is_finite() && self.score_scale > 0.0) {
            return Err(format!("its score scale {} is not a positive number", self.score_scale));
        }
        if let Some(scale) = self.fv_scale.filter(|scale| !(1..=MAX_FV_SCALE).contains(scale)) {
            return Err(format!("its fv_scale {scale} is not from 1 to {MAX_FV_SCALE}"));
        }
        if let Some(value) = self.temperature.filter(|value| !(value.is_normal() && *value > 0.0)) {
            return Err(format!("its temperature {value} is not a positive number"));
        }
        if let Some(base) = &self.base {
            ranges::check(&base.fade).map_err(|problem| format!("its {problem}"))?;
            if !self.trees.is_empty() {
                return Err("has trees on top of a residual; grow them on its base".into());
            }
        }
        if self.progress.is_some() != self.architecture.uses_progress() {
            let problem =
                if self.progress.is_some() { "has no place in" } else { "is missing from" };
            return Err(format!("tensor {PROGRESS} {problem} {}", self.architecture));
        }
        let mut tensors = self.architecture.tensors();
        tensors.retain(|(name, _)| Some(name.as_str()) != absent);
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
            if let Some(value) = first_failing(&array.values, f32::is_finite) {
                return Err(format!("tensor {name} holds {value}; use an earlier checkpoint"));
            }
        }
        Ok(())
    }
}

fn stored_architecture(metadata: &Metadata) -> Result<Architecture, String> {
    let stored: serde_json::Value = field(metadata, "architecture")?;
    let is_unknown = |&name: &&str| Features::try_from(name.to_owned()).is_err();
    if let Some(name) = stored["features"].as_str().filter(is_unknown) {
        return Err(format!(
            "was trained on the feature set `{}`, which this program does not have; use one that registers it",
            excerpt(name)
        ));
    }
    field(metadata, "architecture")
}

fn named_for_base<T>(entries: BTreeMap<String, T>) -> impl Iterator<Item = (String, T)> {
    entries.into_iter().map(|(name, value)| (format!("{OF_BASE}{name}"), value))
}

/// The inverse of [`named_for_base`].
fn take_of_base<T>(entries: &mut BTreeMap<String, T>) -> BTreeMap<String, T> {
    let taken = entries.extract_if(.., |name, _| name.starts_with(OF_BASE));
    taken.map(|(name, value)| (name[OF_BASE.len()..].into(), value)).collect()
}

/// The tensor that holds `table` in a file, if there is a table.
pub fn progress_to_arrays(table: Option<&ProgressTable>) -> Arrays {
    let array = |table: &ProgressTable| {
        let values = table.weights().map(|weight| weight as f32).collect();
        (PROGRESS.to_owned(), Array { shape: vec![ProgressTable::LENGTH], values })
    };
    table.map(array).into_iter().collect()
}

/// The inverse of [`progress_to_arrays`].
pub fn progress_in(arrays: &Arrays) -> Result<Option<ProgressTable>, String> {
    let table = |array: &Array| ProgressTable::new(array.values.iter().copied().map(f64::from));
    arrays.get(PROGRESS).map(table).transpose()
}

/// Like [`progress_in`], and removes the tensor.
pub fn take_progress(arrays: &mut Arrays) -> Result<Option<ProgressTable>, String> {
    let table = progress_in(arrays);
    arrays.remove(PROGRESS);
    table
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing::{architecture, random_checkpoint, random_trees};

    fn saved(checkpoint: &Checkpoint) -> Vec<u8> {
        let folder = tempfile::tempdir().unwrap();
        checkpoint.save(folder.path().join("m")).unwrap();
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
    fn a_residual_comes_back_with_its_base_and_a_bad_fade_is_named() {
        let on = |base: Checkpoint, fade_until| {
            let fade = crate::model::Fade { fade_from: 9, fade_until };
            Checkpoint {
                base: Some(Base { model: base.into(), fade }),
                temperature: Some(2.5),
                ..small()
            }
        };
        let checkpoint = on(Checkpoint { trees: random_trees(2, 2), ..small() }, 30);
        assert_eq!(Checkpoint::from_bytes(&saved(&checkpoint)), Ok(checkpoint));
        let problem = Checkpoint::from_bytes(&saved(&on(small(), 9))).unwrap_err();
        assert!(problem.contains("its fade_until is 9"), "{problem}");
    }

    #[test]
    fn a_progress_table_comes_back_and_cannot_be_left_out() {
        let sfnn = architecture("kp", "kind = 'sfnn', width = 2, buckets = 'progress4'");
        let checkpoint = random_checkpoint(&sfnn);
        assert_eq!(Checkpoint::from_bytes(&saved(&checkpoint)).as_ref(), Ok(&checkpoint));
        let without = saved(&Checkpoint { progress: None, ..checkpoint });
        assert!(
            Checkpoint::from_bytes(&without).unwrap_err().contains("progress.weight is missing")
        );
    }

    #[test]
    fn trees_come_back_whole_and_their_damage_is_named() {
        let mut checkpoint = Checkpoint { trees: random_trees(3, 4), ..small() };
        assert_eq!(Checkpoint::from_bytes(&saved(&checkpoint)).as_ref(), Ok(&checkpoint));
        checkpoint.trees[1].inputs[2] = 1849;
        assert!(Checkpoint::from_bytes(&saved(&checkpoint)).unwrap_err().contains("no input"));
        for tree in &mut checkpoint.trees {
            tree.leaves.pop();
        }
        assert!(Checkpoint::from_bytes(&saved(&checkpoint)).unwrap_err().contains("not complete"));
    }

    #[test]
    fn a_checkpoint_for_other_features_of_the_same_name_is_refused() {
        let mut bytes = saved(&small());
        let hash = small().architecture.features.fingerprint().unwrap();
        let at = bytes.windows(hash.len()).position(|window| window == hash.as_bytes()).unwrap();
        bytes[at..][..4].copy_from_slice(b"0000");
        assert!(
            Checkpoint::from_bytes(&bytes).unwrap_err().contains("another feature set called `kp`")
        );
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
        assert!(edited(r#""version":"1""#, r#""version":"3""#).unwrap_err().contains("upgrade"));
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
