//! The recipes that go by a name.

use serde::{Deserialize, Serialize};

use super::extends::{EXTENDS, extend};

pub const DEFAULT_RECIPE: &str = "starter";

macro_rules! built_in {
    ($($name:literal),* $(,)?) => {
        [$(($name, include_str!(concat!("../../models/", $name, ".toml")))),*]
    };
}

pub const BUILT_IN: &[(&str, &str)] = &built_in![
    "starter",
    "workstation",
    "small-data",
    "kp256",
    "kp256-squared",
    "halfkp256",
    "halfkp256-factorized",
    "halfkp512",
    "halfka512",
    "sfnn256",
    "sfnn1024",
    "sfnn1536",
    "linear",
    "td-v1",
    "td-v2",
    "td-v3",
    "td-online",
    "tdleaf",
    "rootstrap",
    "treestrap",
    "policy",
    "policy-counts",
    "pg-expectation",
    "supervised",
    "vaps",
    "vaps-counts",
    "style",
    "style-ranging-rook",
    "style-yagura",
    "curriculum",
    "regression",
    "pairs",
    "trees",
    "trees-paper",
    "mate-svm",
    "mate-net",
];

/// A built-in recipe as one release has it. A run keeps the one that it began with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BuiltIn {
    pub name: String,
    /// It extends no other recipe: those keys are spelled out.
    pub text: String,
}

impl BuiltIn {
    pub fn current(name: &str) -> Option<Self> {
        let (_, text) = BUILT_IN.iter().find(|(known, _)| *known == name)?;
        let keys: toml::Table = text.parse().expect("a test reads it");
        let Some(base) = keys.get(EXTENDS).and_then(|base| Self::current(base.as_str()?)) else {
            return Some(Self { name: name.into(), text: text.to_string() });
        };
        let mut table = base.text.parse().expect("a test reads it");
        extend(&mut table, keys);
        Some(Self { name: name.into(), text: table.to_string() })
    }

    /// As it was when folders of format version 1 were written.
    pub fn of_version_1(name: &str) -> Option<Self> {
        let all: toml::Table = include_str!("builtin-v1.toml").parse().expect("a test reads it");
        Some(Self { name: name.into(), text: all.get(name)?.as_str()?.into() })
    }
}
