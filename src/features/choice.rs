//! Every feature set, by the name that recipes and checkpoints give it.

use serde::{Deserialize, Serialize};

use super::{DENSE_SETS, DenseSet, FeatureSet, KP, SPARSE_SETS};
use crate::support::suggestion;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Features {
    Sparse(&'static FeatureSet),
    Dense(&'static DenseSet),
}

impl Features {
    fn all() -> impl Iterator<Item = Self> {
        SPARSE_SETS.into_iter().map(Self::Sparse).chain(DENSE_SETS.iter().map(Self::Dense))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Sparse(set) => set.name,
            Self::Dense(set) => set.name,
        }
    }

    pub fn sparse(self) -> Option<&'static FeatureSet> {
        if let Self::Sparse(set) = self { Some(set) } else { None }
    }

    pub fn inputs(self) -> usize {
        match self {
            Self::Sparse(set) => set.rows(),
            Self::Dense(set) => set.inputs,
        }
    }
}

impl Default for Features {
    fn default() -> Self {
        Self::Sparse(&KP)
    }
}

impl TryFrom<String> for Features {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        Self::all().find(|set| set.name() == name).ok_or_else(|| {
            format!(
                "`{name}` is not a feature set; {}",
                suggestion(&name, Self::all().map(Self::name))
            )
        })
    }
}

impl From<Features> for String {
    fn from(features: Features) -> Self {
        features.name().to_owned()
    }
}
