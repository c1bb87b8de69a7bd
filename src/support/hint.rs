//! What a caller can change after an error. The library names no flags, so the command line words
//! each hint again in its own terms.

use std::fmt;

/// A way out of an [`Error`](super::Error) that lies in the caller's own choices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hint {
    /// Write to another folder.
    OtherFolder,
    /// Write to another folder, and start from the model in this one.
    OtherFolderFromItsModel,
    /// Use fewer threads.
    FewerThreads,
    /// Train on the CPU.
    UseCpu,
    /// Choose among the adapters that exist.
    ListDevices,
    /// Train with this batch size, which fits the device.
    Batch(usize),
    /// Try this batch size, which fits the device unless its positions touch many rows.
    TryBatch(usize),
    /// Say what format the data has.
    NameFormat,
    /// Read the data in this format.
    TryFormat(&'static str),
    /// Allow every damaged record to be skipped.
    SkipAllDamage,
    /// Allow some damaged records to be skipped.
    SkipSomeDamage,
    /// Check the format, or allow more damaged records to be skipped.
    SkipMoreDamage,
    /// Keep the games that have no result.
    KeepUnfinished,
    /// Look at what the data holds.
    InspectData,
    /// Wait longer for an engine.
    LongerTimeout,
    /// Split the games among fewer Slurm tasks.
    FewerTasks,
    /// Play the games in this process, and not on a cluster.
    PlayLocally,
    /// Train on existing data, and not by self-play.
    TrainOnData,
    /// Train by self-play, and not on existing data.
    TrainBySelfPlay,
    /// Say by which rule an SFNN chooses its stack.
    NameBuckets,
    /// Give the SFNN a progress table.
    NameProgress,
}

impl fmt::Display for Hint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::OtherFolder => "choose another folder",
            Self::OtherFolderFromItsModel => {
                "choose another folder, and set training.init to start from its model"
            }
            Self::FewerThreads => "use fewer threads",
            Self::UseCpu => "train on the CPU",
            Self::ListDevices => "choose one that exists",
            Self::Batch(batch) => return write!(out, "a batch of {batch} fits"),
            Self::TryBatch(batch) => return write!(out, "a batch of {batch} may fit"),
            Self::NameFormat => "name the format",
            Self::TryFormat(name) => {
                return write!(out, "if it holds something else, name the format (such as {name})");
            }
            Self::SkipAllDamage => "allow any damage, to use what comes before",
            Self::SkipSomeDamage => "allow damaged records to be skipped",
            Self::SkipMoreDamage => "check the format, or allow more to be skipped",
            Self::KeepUnfinished => "keep the games that have no result",
            Self::InspectData => "check what the data holds",
            Self::LongerTimeout => "wait longer for it",
            Self::FewerTasks => "use no more tasks than the cluster's MaxArraySize",
            Self::PlayLocally => "play them without a cluster",
            Self::TrainOnData => "train it on a dataset",
            Self::TrainBySelfPlay => "train it by self-play",
            Self::NameBuckets => "name its rule in the option Buckets",
            Self::NameProgress => "set training.progress to a progress.bin",
        })
    }
}
