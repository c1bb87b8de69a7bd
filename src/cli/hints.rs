//! The library's hints, in terms of flags and commands.

use crate::support::{Error, Hint};

/// The message of `error` for a user of the command line.
pub fn explain(error: &Error) -> String {
    error.describe_with(&with_flags)
}

fn with_flags(hint: Hint) -> String {
    let text = match hint {
        Hint::OtherFolder => "choose another --out",
        Hint::OtherFolderFromItsModel => {
            "choose another --out, and pass --init to start from its model"
        }
        Hint::FewerThreads => "lower --threads",
        Hint::UseCpu => "use --device cpu",
        Hint::ListDevices => "`keiko devices` lists those there are",
        Hint::Batch(batch) => return format!("--batch {batch} fits"),
        Hint::TryBatch(batch) => return format!("--batch {batch} may fit"),
        Hint::NameFormat => "pass --format",
        Hint::TryFormat(name) => {
            return format!("if it holds something else, pass --format (such as --format {name})");
        }
        Hint::SkipAllDamage => "pass --max-skipped 1 to use what comes before",
        Hint::SkipSomeDamage => "let it be skipped with --max-skipped 0.2 and no --strict",
        Hint::SkipMoreDamage => "check --format, or raise --max-skipped",
        Hint::KeepUnfinished => "pass --keep-unfinished if the games have no result",
        Hint::InspectData => "look at it with `keiko inspect`",
        Hint::LongerTimeout => "raise --hang-timeout",
        Hint::FewerTasks => "lower --slurm to the cluster's MaxArraySize",
        Hint::PlayLocally => "leave out --slurm",
        Hint::TrainOnData => "make some with `keiko selfplay`, then use `keiko train`",
        Hint::TrainBySelfPlay => "use `keiko run` with it",
        Hint::NameBuckets => {
            "pass --buckets RULE, which `keiko export` also takes, to write a copy that names its rule"
        }
        Hint::NameProgress => {
            "give `keiko progress` whole games; training takes its file with --set training.progress=FILE"
        }
    };
    text.into()
}
