//! The figures that a run reports: to hooks, and as the lines of metrics.jsonl.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::run_dir::METRICS_FILE;
use crate::data::statistics::Bin;
use crate::play::PolicyFigures;
use crate::support::{IoContext, Result};

const VERSION: u32 = 1;

/// The training steps since the last such report.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StepMetrics {
    /// The steps taken in the whole run.
    pub step: u64,
    /// The positions trained on in the whole run.
    pub positions: u64,
    /// The objective's mean loss over these steps.
    pub loss: f64,
    /// The rate of the last of these steps.
    pub learning_rate: f64,
    /// The speed over these steps, with the time that hooks took before them.
    pub positions_per_second: f64,
}

/// How well the first output predicts the held-out positions. A loss is `None` if there are none.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ValidationMetrics {
    /// The steps taken in the whole run.
    pub step: u64,
    /// The positions trained on in the whole run.
    pub positions: u64,
    /// The mean squared error of the predicted probability, whatever loss is trained on.
    pub validation_loss: Option<f64>,
    /// The cross-entropy against the same targets.
    pub cross_entropy: Option<f64>,
    /// The mean squared error of the best constant prediction.
    pub base_loss: Option<f64>,
    /// The mean squared error against results alone, which is comparable between recipes.
    pub result_loss: Option<f64>,
    /// The fraction of the positions of decisive games in which the output's sign names the winner.
    pub accuracy: Option<f64>,
    /// The `accuracy` of a built-in NNUE in the engine's integers.
    pub integer_accuracy: Option<f64>,
    /// Its `validation_loss` in those integers.
    pub integer_loss: Option<f64>,
    /// The mean of its integer score less its float score.
    pub integer_bias: Option<f64>,
    /// The standard deviation of that difference.
    pub integer_spread: Option<f64>,
    pub(crate) calibration: Vec<Bin>,
    /// What each piece is worth to the model, by its SFEN letter.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) piece_values: BTreeMap<String, f64>,
}

/// One round of a learner that takes no gradient steps: a tree, an iteration of regression, or a pass of
/// online TD.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RoundMetrics {
    pub step: u64,
    pub positions: u64,
    pub positions_per_second: f64,
    /// The leaves of the new tree.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leaves: Option<usize>,
    /// How many values the iteration moved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nudged: Option<usize>,
}

/// One finished generation of self-play.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct GenerationMetrics {
    /// The generation's number in its stage, from 1.
    pub generation: u64,
    /// The steps taken in the stage.
    pub step: u64,
    /// The games that the generation played.
    pub games: u64,
    /// The positions in those games.
    pub positions: u64,
    /// The validation loss before the generation's training.
    pub starting_loss: Option<f64>,
    /// The validation loss after it.
    pub validation_loss: Option<f64>,
    /// The new net's lead over the test opponent, if they played.
    pub elo: Option<f64>,
    /// Half the 95% interval of `elo`.
    pub elo_error: Option<f64>,
    /// The earlier net through which `elo` was measured, if the test opponent has become too weak.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub anchor: Option<String>,
    /// The fraction of the test games in which each style was reached.
    pub styles: BTreeMap<String, f64>,
    /// The time that all generations of the stage have taken.
    pub seconds: f64,
    /// The CPU time that they have taken in this process and its forerunners, summed over all cores.
    pub cpu_seconds: Option<f64>,
    /// The shape of the new net.
    pub model: String,
    /// The nodes for each move of the generation's games.
    pub nodes: u64,
    /// What the new net's Boltzmann policy does in the generation's positions, if one is trained.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) policy: Option<PolicyFigures>,
    /// The values that the recipe's automatic keys had.
    #[serde(skip_serializing_if = "toml::Table::is_empty")]
    pub(crate) chosen: toml::Table,
}

/// Progress in training, which the file calls `train` for any learner.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum TrainMetrics {
    Steps(StepMetrics),
    Round(RoundMetrics),
}

/// What one line of the metrics file reports.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Metric {
    Train(TrainMetrics),
    Validation(ValidationMetrics),
    Generation(GenerationMetrics),
    /// The fraction of regression's constraints that the model satisfies.
    Order {
        step: u64,
        satisfied: f64,
    },
}

/// One line of the metrics file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MetricLine {
    version: u32,
    /// In seconds since 1970.
    #[serde(default)]
    time: u64,
    /// Set in the file that joins the stages of a run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stage: Option<String>,
    #[serde(flatten)]
    pub metric: Metric,
}

impl MetricLine {
    pub fn now(metric: Metric) -> Self {
        let time = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        Self { version: VERSION, time, stage: None, metric }
    }

    /// The lines of the metrics file in `folder`, without any that a kill cut off.
    pub fn read_all(folder: &Path) -> Result<Vec<Self>> {
        let path = folder.join(METRICS_FILE);
        let bytes = std::fs::read(&path).at("read", &path)?;
        let lines = bytes.split(|&byte| byte == b'\n');
        Ok(lines.filter_map(|line| serde_json::from_slice(line).ok()).collect())
    }
}
