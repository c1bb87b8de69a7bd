//! The games that each generation of a run trains on.

use std::path::{Path, PathBuf};

use super::cpu_time::CPU_TIME_FILE;
use super::policy::GenerationPolicy;
use super::rating::ANCHORS_FOLDER;
use super::selfplay::SelfPlayRun;
use crate::data::{Dataset, ReadOptions, Record};
use crate::eval;
use crate::model::Checkpoint;
use crate::play::{Limit, Openings, PlayerSpec, SearchOptions};
use crate::recipe::{GrowthPlan, Recipe, SelfPlayConfig};
use crate::selfplay::cluster::{Cluster, Submission, text_of};
use crate::selfplay::{SelfPlay, SelfPlayJob, shards};
use crate::support::files::{create_folder, remove_unfinished};
use crate::support::{Error, ProgressMonitor, Result, Silent, random};

pub const GAMES_FOLDER: &str = "games";
const CLUSTER_MODEL: &str = "cluster/model.safetensors";
/// The first things that self-play writes in a run folder.
pub const FIRST_WRITTEN: [&str; 4] = ["games/0001", CLUSTER_MODEL, ANCHORS_FOLDER, CPU_TIME_FILE];
/// A generation has at least this many games, however little time is left.
const MIN_GAMES: u64 = 8;

/// Plays each generation's games into a folder of its own, here or on a cluster.
pub struct GameGenerator<'a> {
    plan: &'a GrowthPlan,
    out: &'a Path,
    cluster: Option<&'a Cluster>,
    pub openings: Openings,
    opponent: Option<PlayerSpec>,
}

impl<'a> GameGenerator<'a> {
    pub fn new(
        &SelfPlayRun { recipe, out, cluster, monitor, .. }: &SelfPlayRun<'a>,
        plan: &'a GrowthPlan,
    ) -> Result<Self> {
        let config = &recipe.selfplay;
        let random_plies = config.random_plies.map(usize::from);
        let openings =
            Openings::new(config.openings.as_deref(), random_plies, recipe.training.seed, monitor)?;
        let limit = Limit::Nodes(config.opponent_nodes.unwrap_or(config.nodes));
        let opponent =
            config.opponent.as_ref().map(|name| PlayerSpec::open(name, &[], limit)).transpose()?;
        Ok(Self { plan, out, cluster, openings, opponent })
    }

    pub fn folder(&self, generation: u64) -> PathBuf {
        self.out.join(GAMES_FOLDER).join(format!("{generation:04}"))
    }

    /// Has `net` play the games that a generation lacks, until `until` says stop. With a `policy` it plays
    /// by that, and not by its search.
    pub fn play(
        &self,
        generation: u64,
        net: &Checkpoint,
        policy: Option<&GenerationPolicy>,
        until: &Until,
    ) -> Result<()> {
        let folder = self.folder(generation);
        self.prepare_folder(&folder, until.monitor)?;
        let recipe = self.plan.in_generation(generation);
        let seed = random::derive(recipe.training.seed, "generation", generation);
        let selfplay = SelfPlay {
            players: &self.with_opponent(player(&recipe, net, policy)?),
            openings: &self.openings.reseeded(seed),
            rules: recipe.rules(),
            seed,
        };
        let games = recipe.selfplay.games;
        let outcome = match self.cluster {
            Some(cluster) => self.play_on(cluster, &selfplay, generation, net, until),
            None => selfplay.generate_missing(&folder, 0..games, until).map(drop),
        };
        match outcome {
            _ if until.is_ahead => outcome,
            Ok(()) => shards::join(&folder, selfplay.games_per_shard()),
            Err(Error::Interrupted) => {
                selfplay.generate_missing(&folder, 0..MIN_GAMES.min(games), until.monitor).map(drop)
            }
            Err(error) => Err(error),
        }
    }

    /// Clears away what an earlier process left in `folder`, unless our own tasks are at work there.
    fn prepare_folder(&self, folder: &Path, monitor: &dyn ProgressMonitor) -> Result<()> {
        create_folder(folder)?;
        match self.cluster {
            Some(cluster) if cluster.is_working_on(folder) => return Ok(()),
            Some(cluster) => cluster.cancel_jobs(folder, monitor)?,
            None => {}
        }
        remove_unfinished(folder)
    }

    fn with_opponent(&self, player: PlayerSpec) -> Vec<PlayerSpec> {
        [player].into_iter().chain(self.opponent.clone()).collect()
    }

    /// Has `cluster` play what `selfplay` would. A task refuses the folder unless its job comes to the
    /// settings in the manifest, so the two cannot drift apart unnoticed.
    fn play_on(
        &self,
        cluster: &Cluster,
        selfplay: &SelfPlay,
        generation: u64,
        net: &Checkpoint,
        until: &Until,
    ) -> Result<()> {
        let config = self.plan.in_generation(generation).selfplay;
        let model = self.out.join(CLUSTER_MODEL);
        net.save(&model)?;
        let job = SelfPlayJob {
            player: text_of(&model)?,
            player_options: vec![
                ("Contempt".into(), config.contempt.to_string()),
                ("MateSearch".into(), config.mate_search.name().into()),
            ],
            opponent: config.opponent.clone(),
            nodes: config.nodes,
            opponent_nodes: self.opponent_nodes(&config),
            seed: selfplay.seed,
            openings: config.openings.clone(),
            random_plies: config.random_plies,
            rules: selfplay.rules,
            games: config.games,
            folder: self.folder(generation),
        };
        let player = PlayerSpec::open(&job.player, &job.player_options, Limit::Nodes(job.nodes))?;
        SelfPlay { players: &self.with_opponent(player), ..*selfplay }
            .write_manifest(&job.folder)?;
        let logs = model.with_file_name(format!("{generation:04}"));
        cluster.generate_missing(
            &Submission { job: &job, logs: &logs, is_ahead: until.is_ahead },
            until,
        )
    }

    /// The opponent keeps the nodes that it began with. A job names them if they are not the player's.
    fn opponent_nodes(&self, config: &SelfPlayConfig) -> Option<u64> {
        let nodes = self.opponent.as_ref()?.limit.nodes()?;
        (config.opponent_nodes.is_some() || nodes != config.nodes).then_some(nodes)
    }

    /// How many games a generation has, and how many positions.
    pub fn count(&self, generation: u64) -> Result<(u64, u64)> {
        let games = shards::count(&shards::stored(&self.folder(generation))?);
        let mut positions = 0;
        self.read(generation, |record| positions += record.len() as u64)?;
        Ok((games, positions))
    }

    /// Shows `visit` each game of a generation.
    pub fn read(&self, generation: u64, mut visit: impl FnMut(Record)) -> Result<()> {
        let dataset = Dataset::open(&[self.folder(generation)], ReadOptions::default())?;
        let mut skips = dataset.skip_counter();
        skips.stop_listing();
        for record in dataset.records(&mut skips, &Silent) {
            visit(record?);
        }
        Ok(())
    }
}

fn player(
    recipe: &Recipe,
    net: &Checkpoint,
    policy: Option<&GenerationPolicy>,
) -> Result<PlayerSpec> {
    let config = &recipe.selfplay;
    let search = SearchOptions {
        policy: policy.map(|policy| policy.config),
        leaves: policy.and_then(|policy| policy.leaves.clone()),
        contempt: config.contempt.into(),
        mate_search: config.mate_search,
        ..SearchOptions::default()
    };
    Ok(PlayerSpec::of("keiko", eval::from_checkpoint(net)?, search, Limit::Nodes(config.nodes)))
}

/// A monitor that also interrupts once `stop` says so.
pub struct Until<'a> {
    pub monitor: &'a dyn ProgressMonitor,
    pub stop: &'a (dyn Fn() -> bool + Sync),
    /// Whether the games are played beside training, whose progress is the one on show.
    pub is_ahead: bool,
}

impl ProgressMonitor for Until<'_> {
    fn begin(&self, task: &str, unit: &str, done: u64, total: u64) {
        if !self.is_ahead {
            self.monitor.begin(task, unit, done, total);
        }
    }

    fn advance(&self, units: u64) {
        if !self.is_ahead {
            self.monitor.advance(units);
        }
    }

    fn interrupted(&self) -> bool {
        self.monitor.interrupted() || (self.stop)()
    }
}
