//! The main job: play a generation of games, train on the recent ones, test, and go round again.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::json;

use super::Recipe;
use super::recipe::ScoreScale;
use super::session::{Session, Terms};
use crate::data::{Dataset, ReadOptions};
use crate::eval::{self, Evaluator};
use crate::model::Checkpoint;
use crate::nn::Hardware;
use crate::play::contest::Match;
use crate::play::selfplay::SelfPlay;
use crate::play::{Elo, Entrant, Limit, Openings, Rules, Scoreboard, shards};
use crate::support::files::{create_folder, remove_unfinished};
use crate::support::text::grouped;
use crate::support::{Error, Monitor, Result, Silent, random};

const SOURCE: &str = "its own games";
/// Of the time that is left, self-play may use this share; the rest is for training and testing.
const PLAYING_SHARE: f64 = 0.6;
/// No generation starts with less than this share of the last one's time left.
const WORTH_STARTING: f64 = 0.5;

#[derive(Clone, Debug, Serialize)]
pub struct Cycled {
    pub device: String,
    pub generations: u64,
    /// Played in all generations.
    pub positions: u64,
    pub validation_loss: Option<f64>,
    pub model: PathBuf,
}

pub fn run(
    recipe: &Recipe,
    out: &Path,
    hardware: &Hardware,
    monitor: &dyn Monitor,
) -> Result<Cycled> {
    let ScoreScale::Fixed(score_scale) = recipe.objective.score_scale else {
        return Err(Error::invalid(
            "objective.score_scale = \"fit\" needs data, and a run makes its own; set a number",
        ));
    };
    let arena = Arena::new(recipe, out, monitor)?;
    let overlap =
        recipe.selfplay.overlap.unwrap_or(hardware.gpu.as_ref().is_some_and(|gpu| gpu.is_hardware));
    hardware.guard(|| {
        let mut session = Session::open(recipe, out, SOURCE.into(), score_scale, hardware)?;
        if session.folder.state().exists() {
            monitor.note(&format!(
                "continuing {} after generation {}",
                out.display(),
                session.progress.generations
            ));
        }
        session.folder.save(&session.student, &session.progress)?;
        let mut last_seconds = 0.0;
        while session.progress.generations < recipe.selfplay.generations {
            let seconds_left =
                recipe.selfplay.minutes.map(|minutes| 60.0 * minutes - session.progress.seconds);
            if seconds_left.is_some_and(|left| left <= WORTH_STARTING * last_seconds)
                && session.folder.model().exists()
            {
                break;
            }
            let start = Instant::now();
            let deadline = seconds_left
                .map(|left| start + Duration::from_secs_f64(PLAYING_SHARE * left.max(0.0)));
            generation(&mut session, &arena, deadline, overlap, monitor)?;
            last_seconds = start.elapsed().as_secs_f64();
        }
        let progress = &session.progress;
        let (generations, positions, validation_loss) =
            (progress.generations, progress.played_positions, progress.validation_loss);
        Ok(Cycled {
            device: hardware.name.clone(),
            generations,
            positions,
            validation_loss,
            model: session.folder.model(),
        })
    })
}

fn generation(
    session: &mut Session,
    arena: &Arena,
    deadline: Option<Instant>,
    overlap: bool,
    monitor: &dyn Monitor,
) -> Result<()> {
    let (recipe, number, start) =
        (session.recipe, session.progress.generations + 1, Instant::now());
    let player = evaluator(&session.student.checkpoint(recipe)?)?;
    // Once training has begun, its data must stay as it is.
    if session.progress.done == 0 {
        arena.play(
            number,
            player.as_ref(),
            &Until {
                monitor,
                stop: &|| deadline.is_some_and(|deadline| Instant::now() > deadline),
            },
        )?;
        monitor.check_interrupt()?;
    }
    let folders: Vec<PathBuf> = (number.saturating_sub(recipe.selfplay.window) + 1..=number)
        .map(|number| arena.folder(number))
        .filter(|folder| folder.exists())
        .collect();
    let window = Dataset::open(&folders, ReadOptions::default(), monitor)?;
    let terms = Terms {
        epochs: recipe.selfplay.epochs,
        steps: None,
        stop_after: None,
        stands_alone: false,
    };
    let is_trained = AtomicBool::new(false);
    std::thread::scope(|scope| {
        // Whatever this finishes is kept for the next generation, which also meets any error again.
        if overlap && number < recipe.selfplay.generations {
            scope.spawn(|| {
                arena.play(
                    number + 1,
                    player.as_ref(),
                    &Until { monitor: &Silent, stop: &|| is_trained.load(Ordering::Relaxed) },
                )
            });
        }
        let _stop_playing = SetOnDrop(&is_trained);
        session.study(&window, &terms, monitor)
    })?;

    let checkpoint = session.student.checkpoint(recipe)?;
    checkpoint.save(&session.folder.model())?;
    let board = arena.test(number, evaluator(&checkpoint)?, monitor)?;
    let (games, positions) = arena.count(number)?;
    let progress = &mut session.progress;
    (progress.generations, progress.done, progress.cursor) = (number, 0, Default::default());
    progress.played_positions += positions;
    progress.seconds += start.elapsed().as_secs_f64();
    let elo = (board.games() > 0).then(|| board.elo());
    let (rating, error) = elo.map(|Elo { elo, elo_error }| (elo, elo_error)).unzip();
    session.folder.log("generation", json!({
        "generation": number, "step": session.student.enrolment.step, "games": games, "positions": positions,
        "validation_loss": progress.validation_loss, "elo": rating, "elo_error": error, "seconds": progress.seconds,
    }))?;
    session.folder.save(&session.student, progress)?;
    monitor.note(&format!(
        "generation {number:>2}  {:>7} games  {:>11} positions{}{}",
        grouped(games),
        grouped(positions),
        progress.validation_loss.map_or(String::new(), |loss| format!("  loss {loss:.4}")),
        elo.map_or(String::new(), |elo| format!(
            "  Elo {elo} against {}",
            recipe.selfplay.test_opponent
        )),
    ));
    Ok(())
}

fn evaluator(checkpoint: &Checkpoint) -> Result<Box<dyn Evaluator>> {
    eval::of_checkpoint(checkpoint)
        .map_err(|problem| Error::Failed(format!("the net cannot play: {problem}")))
}

/// Where a run's games are played and kept.
struct Arena<'a> {
    recipe: &'a Recipe,
    out: &'a Path,
    openings: Openings,
    opponent: Option<Entrant>,
    examiner: Entrant,
}

impl<'a> Arena<'a> {
    fn new(recipe: &'a Recipe, out: &'a Path, monitor: &dyn Monitor) -> Result<Self> {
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
        })
    }

    fn folder(&self, generation: u64) -> PathBuf {
        self.out.join("games").join(format!("{generation:04}"))
    }

    /// Plays the games that a generation lacks, until `until` says stop; but a few in any case.
    fn play(&self, generation: u64, evaluator: &dyn Evaluator, until: &Until) -> Result<()> {
        const FEWEST_GAMES: u64 = 8;
        let (cycle, folder) = (&self.recipe.selfplay, self.folder(generation));
        create_folder(&folder).and_then(|()| remove_unfinished(&folder))?;
        let own = Entrant::searching("keiko", evaluator.fork(), Limit::Nodes(cycle.nodes));
        let entrants: Vec<Entrant> = [own].into_iter().chain(self.opponent.clone()).collect();
        let seed = random::derive(self.recipe.training.seed, "generation", generation);
        let selfplay = SelfPlay {
            entrants: &entrants,
            openings: &self.openings.reseeded(seed),
            rules: cycle.rules(),
            seed,
        };
        match selfplay.fill(&folder, 0..cycle.games_in(generation), until) {
            Err(Error::Interrupted) => selfplay
                .fill(&folder, 0..FEWEST_GAMES.min(cycle.games_in(generation)), until.monitor)
                .map(drop),
            outcome => outcome.map(drop),
        }
    }

    fn test(
        &self,
        generation: u64,
        evaluator: Box<dyn Evaluator>,
        monitor: &dyn Monitor,
    ) -> Result<Scoreboard> {
        let (cycle, seed) =
            (&self.recipe.selfplay, random::derive(self.recipe.training.seed, "test", generation));
        let entrants = [
            Entrant::searching("keiko", evaluator, Limit::Nodes(cycle.test_nodes)),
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
        let (standing, outcome) = contest.play(monitor, |_, _| Ok(()));
        outcome.map(|()| standing.board)
    }

    /// A generation's games and positions.
    fn count(&self, generation: u64) -> Result<(u64, u64)> {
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
struct Until<'a> {
    monitor: &'a dyn Monitor,
    stop: &'a (dyn Fn() -> bool + Sync),
}

impl Monitor for Until<'_> {
    fn begin(&self, task: &str, unit: &str, done: u64, total: u64) {
        self.monitor.begin(task, unit, done, total);
    }

    fn advance(&self, units: u64) {
        self.monitor.advance(units);
    }

    fn interrupted(&self) -> bool {
        self.monitor.interrupted() || (self.stop)()
    }
}

/// Raises its flag however the scope is left, a panic included.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
