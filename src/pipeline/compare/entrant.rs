//! What plays for a candidate: a model in Keiko's search, or another engine.

use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use crate::features::BucketRule;
use crate::play::{Limit, PlayerSpec, engine_command};
use crate::support::files::list_folder;
use crate::support::{Result, random};
use crate::usi::{EngineCommand, EngineHandling};

#[derive(Clone, Debug)]
pub enum Entrant {
    /// `buckets` is for an nn.bin that does not name its own.
    Model { path: PathBuf, buckets: Option<BucketRule> },
    /// `name` starts with `usi:`.
    Engine { name: String, options: Vec<(String, String)> },
}

impl Entrant {
    /// The player that stands for this in a comparison's matches and cache keys.
    pub fn player(&self, limit: Limit) -> Result<PlayerSpec> {
        let handling = EngineHandling::default();
        match self {
            Self::Model { path, buckets } => {
                let options = [("USI_Hash".into(), "2".into())];
                PlayerSpec::open_with(&path.to_string_lossy(), &options, limit, handling, *buckets)
            }
            Self::Engine { name, options } => {
                let mut player = PlayerSpec::open_with(name, options, limit, handling, None)?;
                player.identity += &format!(" {:016x}", stamp(&engine_files(name, options)));
                Ok(player)
            }
        }
    }
}

/// The files that an engine is likely to play by: its program, the `eval` folder where it starts, and
/// whatever its options name.
fn engine_files(name: &str, options: &[(String, String)]) -> Vec<PathBuf> {
    let command = engine_command(name).unwrap_or(name);
    let command = EngineCommand::parse(command, Path::new(".")).ok();
    let program = command.as_ref().map(|command| command.program.clone());
    let folder = command.and_then(|command| command.folder);
    let home = folder.as_deref().unwrap_or(Path::new("."));
    let named = options.iter().flat_map(|(_, value)| [value.into(), home.join(value)]);
    let paths = named.chain([home.join("eval")]).chain(program);
    paths.flat_map(|path| list_folder(&path).unwrap_or(vec![path])).collect()
}

/// A number that changes when one of `files` is written anew, so that no old match counts for a new net.
fn stamp(files: &[PathBuf]) -> u64 {
    let files = files.iter().filter_map(|file| file.metadata().ok()).filter(|file| file.is_file());
    files.fold(0, |stamp, file| {
        let age = file.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let stamp = random::derive(stamp, "length", file.len());
        random::derive(stamp, "written", age.unwrap_or_default().as_nanos() as u64)
    })
}
