//! Where a run's games are played and kept, and where each generation is tested.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::student::playable;
use crate::data::{Dataset, ReadOptions};
use crate::eval::Evaluator;
use crate::model::Checkpoint;
use crate::play::cluster::{Cluster, Order, text_of};
use crate::play::contest::Match;
use crate::play::selfplay::SelfPlay;
use crate::play::{Entrant, Limit, Manner, Openings, Rules, Scoreboard, shards};
use crate::recipe::Recipe;
use crate::shogi::Color;
use crate::support::files::{create_folder, remove_unfinished};
use crate::support::{Error, Monitor, Result, Silent, random};

pub const GAMES_FOLDER: &str = "games";
const CLUSTER_MODEL: &str = "cluster/model.safetensors";
/// The first things that an arena writes in a run folder.
pub const FIRST_WRITTEN: [&str; 2] = ["games/0001", CLUSTER_MODEL];

pub struct Arena<'a> {
    recipe: &'a Recipe,
    out: &'a Path,
    openings: Openings,
    opponent: Option<Entrant>,
    examiner: Entrant,
    cluster: Option<&'a Cluster>,
}

impl<'a> Arena<'a> {
    pub fn new(
        recipe: &'a Recipe,
        out: &'a Path,
        cluster: Option<&'a Cluster>,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let cycle = &recipe.selfplay;
        let opponent = |name: &String| {
            Entrant::open(name, &[], Limit::Nodes(cycle.opponent_nodes.unwrap_or(cycle.nodes)))
        };
        Ok(Self {
            openings: Openings::new(
                cycle.openings.as_deref(),
                cycle.random_plies.map(usize::from),
                recipe.training.seed,
                monitor,
            )?,
            opponent: cycle.opponent.as_ref().map(opponent).transpose()?,
            examiner: Entrant::open(&cycle.test_opponent, &[], Limit::Nodes(cycle.test_nodes))?,
            recipe,
            out,
            cluster,
        })
    }

    pub fn folder(&self, generation: u64) -> PathBuf {
        self.out.join(GAMES_FOLDER).join(format!("{generation:04}"))
    }

    /// Plays the games that a generation lacks, until `until` says stop; but a few in any case,
    /// unless this only gives the next generation a head start.
    pub fn play(&self, generation: u64, player: &Checkpoint, until: &Until) -> Result<()> {
        const FEWEST_GAMES: u64 = 8;
        let (cycle, folder) = (&self.recipe.selfplay, self.folder(generation));
        create_folder(&folder)?;
        if !self.cluster.is_some_and(|cluster| cluster.is_working_on(&folder)) {
            self.cluster.iter().try_for_each(|cluster| cluster.vacate(&folder, until.monitor))?;
            remove_unfinished(&folder)?;
        }
        let policy =
            self.recipe.objective.follows_policy().then(|| self.recipe.horizon_in(generation));
        let manner = Manner {
            policy,
            contempt: cycle.contempt.into(),
            mate_search: cycle.mate_search,
            ..Manner::default()
        };
        let entrants = self.with_opponent(Entrant::of(
            "keiko",
            playable(player)?,
            manner,
            Limit::Nodes(cycle.nodes),
        ));
        let seed = random::derive(self.recipe.training.seed, "generation", generation);
        let selfplay = SelfPlay {
            entrants: &entrants,
            openings: &self.openings.reseeded(seed),
            rules: self.recipe.rules(),
            seed,
        };
        let games = cycle.games_in(generation);
        let outcome = match self.cluster {
            Some(cluster) => self.delegate(cluster, &selfplay, generation, player, until),
            None => selfplay.fill(&folder, 0..games, until).map(drop),
        };
        match outcome {
            Err(Error::Interrupted) if !until.is_ahead => {
                selfplay.fill(&folder, 0..FEWEST_GAMES.min(games), until.monitor).map(drop)
            }
            Ok(()) if !until.is_ahead => shards::join(&folder, selfplay.games_per_shard()),
            outcome => outcome,
        }
    }

    fn with_opponent(&self, own: Entrant) -> Vec<Entrant> {
        [own].into_iter().chain(self.opponent.clone()).collect()
    }

    /// Has the cluster play what `selfplay` would. A task refuses the folder unless its arguments
    /// come to the same settings, so the two cannot drift apart unnoticed.
    fn delegate(
        &self,
        cluster: &Cluster,
        selfplay: &SelfPlay,
        generation: u64,
        player: &Checkpoint,
        until: &Until,
    ) -> Result<()> {
        let (cycle, folder) = (&self.recipe.selfplay, self.folder(generation));
        let (model, logs) = (self.out.join(CLUSTER_MODEL), format!("{generation:04}"));
        player.save(&model)?;
        let options = [
            ("Contempt".to_owned(), cycle.contempt.to_string()),
            ("MateSearch".to_owned(), cycle.mate_search.name().to_owned()),
        ];
        let own = Entrant::open(&text_of(&model)?, &options, Limit::Nodes(cycle.nodes))?;
        SelfPlay { entrants: &self.with_opponent(own), ..*selfplay }.adopt(&folder)?;

        let nodes = match cycle.opponent.as_ref().and(cycle.opponent_nodes) {
            Some(theirs) => format!("{},{theirs}", cycle.nodes),
            None => cycle.nodes.to_string(),
        };
        let flags = [
            ("player", Some(text_of(&model)?)),
            ("opponent", cycle.opponent.clone()),
            ("nodes", Some(nodes)),
            ("seed", Some(selfplay.seed.to_string())),
            ("openings", cycle.openings.as_deref().map(text_of).transpose()?),
            ("random-plies", cycle.random_plies.map(|plies| plies.to_string())),
            ("random-moves", Some(cycle.random_moves.to_string())),
            ("max-moves", Some(cycle.max_moves.to_string())),
            ("resign-score", cycle.resign_score.map(|score| score.to_string())),
        ];
        let options = options.map(|(name, value)| ("option1", Some(format!("{name}={value}"))));
        let arguments = flags.into_iter().chain(options);
        let order = Order {
            folder: &folder,
            games: cycle.games_in(generation),
            arguments: arguments
                .filter_map(|(flag, value)| Some(format!("--{flag}={}", value?)))
                .collect(),
            logs: &model.with_file_name(logs),
            is_ahead: until.is_ahead,
        };
        cluster.fill(&order, until)
    }

    /// Also tells in what share of the games the model reached each style.
    pub fn test(
        &self,
        generation: u64,
        evaluator: Box<dyn Evaluator>,
        monitor: &dyn Monitor,
    ) -> Result<(Scoreboard, BTreeMap<String, f64>)> {
        let (cycle, seed) =
            (&self.recipe.selfplay, random::derive(self.recipe.training.seed, "test", generation));
        let entrants = [
            Entrant::of("keiko", evaluator, Manner::default(), Limit::Nodes(cycle.test_nodes)),
            self.examiner.clone(),
        ];
        let contest = Match {
            entrants: &entrants,
            openings: &self.openings.reseeded(seed),
            rules: Rules::default(),
            games: cycle.test_games,
            sprt: None,
            seed,
        };
        let mut styles = BTreeMap::new();
        let (standing, outcome) = contest.play(monitor, |game, standing| {
            let side =
                if standing.board.games().is_multiple_of(2) { Color::WHITE } else { Color::BLACK };
            for style in &self.recipe.rewards.styles {
                *styles.entry(style.name.clone()).or_default() +=
                    f64::from(style.is_reached(game, side)) / cycle.test_games as f64;
            }
            Ok(())
        });
        outcome.map(|()| (standing.board, styles))
    }

    /// A generation's games and positions.
    pub fn count(&self, generation: u64) -> Result<(u64, u64)> {
        let folder = self.folder(generation);
        let dataset =
            Dataset::open(std::slice::from_ref(&folder), ReadOptions::default(), &Silent)?;
        let positions = dataset
            .records(&mut dataset.tally(), &Silent)
            .map(|record| Ok(record?.len() as u64))
            .sum::<Result<u64>>()?;
        Ok((shards::stored(&folder)?.iter().map(|games| games.end - games.start).sum(), positions))
    }
}

/// A monitor that also interrupts once `stop` says so.
pub struct Until<'a> {
    pub monitor: &'a dyn Monitor,
    pub stop: &'a (dyn Fn() -> bool + Sync),
    /// The games are played beside training, whose progress is the one on show.
    pub is_ahead: bool,
}

impl Monitor for Until<'_> {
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

    fn note(&self, message: &str) {
        self.monitor.note(message);
    }

    fn interrupted(&self) -> bool {
        self.monitor.interrupted() || (self.stop)()
    }
}
