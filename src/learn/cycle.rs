//! The main job: play a generation of games, train on the recent ones, test, and go round again.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::json;

use super::arena::{Arena, Until};
use super::folder::{OWN_GAMES, Progress};
use super::session::{Session, Terms};
use super::stages;
use super::student::playable;
use crate::data::{DataIdentity, Dataset, ReadOptions};
use crate::model::{Checkpoint, MODEL_FILE};
use crate::nn::Hardware;
use crate::play::Elo;
use crate::play::cluster::Cluster;
use crate::recipe::Recipe;
use crate::recipe::ScoreScale;

use crate::support::text::grouped;
use crate::support::{Error, Monitor, Result};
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

/// Where the work is done.
#[derive(Clone, Copy)]
pub struct Machines<'a> {
    pub hardware: &'a Hardware,
    /// Plays the games, in place of this process.
    pub cluster: Option<&'a Cluster>,
}

/// What a run starts from, or a stage takes over from the one before.
#[derive(Default)]
pub(super) struct Heritage {
    /// A model to go on from.
    pub weights: Option<PathBuf>,
    /// A model of another shape, which plays until the new one has learned from its games.
    pub elder: Option<Checkpoint>,
    /// The generations that were played before the new shape came, oldest first.
    pub games: Vec<PathBuf>,
}

/// One run folder's share of the work.
pub(super) struct Stage<'a> {
    pub recipe: &'a Recipe,
    pub out: &'a Path,
    pub heritage: &'a Heritage,
    /// Called when the folder has a new model or new figures.
    pub on_news: &'a dyn Fn() -> Result<()>,
}

/// Runs `recipe`, or each of its stages, in `out`.
pub fn run(
    recipe: &Recipe,
    out: &Path,
    machines: Machines,
    monitor: &dyn Monitor,
) -> Result<Cycled> {
    let stages = recipe.stages().map_err(Error::Invalid)?;
    let all = || stages.iter().map(|(_, stage)| stage).chain([recipe]);
    if all().any(Recipe::needs_data) {
        return Err(Error::invalid(
            "this recipe learns from games that exist already; make some with `keiko selfplay`, then use `keiko train`",
        ));
    }
    let needs_own_games = |recipe: &Recipe| recipe.rules().sampled_entrant.is_some();
    if machines.cluster.is_some() && all().any(needs_own_games) {
        return Err(Error::invalid(
            "policy gradients and imitation play their games in the trainer; leave out --slurm",
        ));
    }
    let all = if stages.is_empty() {
        let heritage = Heritage { weights: recipe.training.init.clone(), ..Heritage::default() };
        let stage = Stage { recipe, out, heritage: &heritage, on_news: &|| Ok(()) };
        vec![run_stage(&stage, machines, monitor)?]
    } else {
        stages::run(recipe, &stages, out, machines, monitor)?
    };
    Ok(Cycled {
        device: machines.hardware.name.clone(),
        generations: all.iter().map(|progress| progress.generations).sum(),
        positions: all.iter().map(|progress| progress.played_positions).sum(),
        validation_loss: all.last().and_then(|progress| progress.validation_loss),
        model: out.join(MODEL_FILE),
    })
}

pub(super) fn run_stage(
    stage: &Stage,
    Machines { hardware, cluster }: Machines,
    monitor: &dyn Monitor,
) -> Result<Progress> {
    let &Stage { recipe, out, heritage, on_news } = stage;
    let ScoreScale::Fixed(score_scale) = recipe.objective.score_scale else {
        return Err(Error::invalid(
            "objective.score_scale = \"fit\" needs data, and a run makes its own; set a number",
        ));
    };
    let arena = Arena::new(recipe, out, cluster, monitor)?;
    let overlap =
        recipe.selfplay.overlap.unwrap_or(hardware.gpu.as_ref().is_some_and(|gpu| gpu.is_hardware))
            && !recipe.objective.follows_policy();
    let outcome = hardware.guard(|| {
        let start = heritage.weights.as_deref();
        let mut session = Session::open(
            recipe,
            out,
            &DataIdentity::named(OWN_GAMES),
            start,
            score_scale,
            hardware,
            monitor,
        )?;
        if session.folder.state().exists() {
            monitor.note(&format!(
                "continuing {} after generation {}",
                out.display(),
                session.progress.generations
            ));
        }
        session.student.save(&session.folder, &session.progress)?;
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
            let outcome = generation(&mut session, &arena, stage, deadline, overlap, monitor);
            monitor.folder_changed(out, outcome.is_err());
            outcome.and(on_news())?;
            last_seconds = start.elapsed().as_secs_f64();
        }
        monitor.folder_changed(out, true);
        on_news().map(|()| session.progress)
    });
    if let Some(cluster) = cluster {
        cluster.cancel_leftovers(monitor);
    }
    outcome
}

fn generation(
    session: &mut Session,
    arena: &Arena,
    &Stage { heritage, on_news, .. }: &Stage,
    deadline: Option<Instant>,
    overlap: bool,
    monitor: &dyn Monitor,
) -> Result<()> {
    let (recipe, number, start) =
        (session.recipe, session.progress.generations + 1, Instant::now());
    let elder = heritage.elder.as_ref().filter(|_| number == 1);
    let player =
        elder.map_or_else(|| session.student.checkpoint(recipe), |elder| Ok(elder.clone()))?;
    // Once training has begun, its data must stay as it is.
    if session.progress.done == 0 {
        arena.play(
            number,
            &player,
            &Until {
                monitor,
                stop: &|| deadline.is_some_and(|deadline| Instant::now() > deadline),
                is_ahead: false,
            },
        )?;
        monitor.check_interrupt()?;
    }
    let mut folders = heritage.games.clone();
    folders.extend((1..=number).map(|number| arena.folder(number)));
    folders.drain(..folders.len().saturating_sub(recipe.selfplay.window as usize));
    folders.retain(|folder| folder.exists());
    let window = Dataset::open(&folders, ReadOptions::default(), monitor)?;
    let terms = Terms {
        epochs: if elder.is_some() { recipe.training.epochs } else { recipe.selfplay.epochs },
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
                    &player,
                    &Until {
                        monitor,
                        stop: &|| is_trained.load(Ordering::Relaxed),
                        is_ahead: true,
                    },
                )
            });
        }
        let _stop_playing = SetOnDrop(&is_trained);
        session.study(&window, &terms, monitor)
    })?;

    let trained = session.student.checkpoint(recipe)?;
    trained.save(&session.folder.model())?;
    on_news()?;
    let (board, styles) = arena.test(number, playable(&trained)?, monitor)?;
    let (games, positions) = arena.count(number)?;
    session.student.search_weights = None;
    let progress = &mut session.progress;
    (progress.generations, progress.done, progress.cursor) = (number, 0, Default::default());
    progress.played_positions += positions;
    progress.seconds += start.elapsed().as_secs_f64();
    let elo = (board.games() > 0).then(|| board.elo());
    let (rating, error) = elo.map(|Elo { elo, elo_error }| (elo, elo_error)).unzip();
    session.folder.log("generation", json!({
        "generation": number, "step": session.student.enrolment.step, "games": games, "positions": positions,
        "starting_loss": progress.starting_loss,
        "validation_loss": progress.validation_loss, "elo": rating, "elo_error": error, "styles": styles, "seconds": progress.seconds,
    }))?;
    session.student.save(&session.folder, progress)?;
    monitor.note(&format!(
        "generation {number:>2}  {:>7} games  {:>11} positions{}{}{}",
        grouped(games),
        grouped(positions),
        (progress.starting_loss.zip(progress.validation_loss))
            .map_or(String::new(), |(before, after)| format!("  loss {before:.4} → {after:.4}")),
        elo.map_or(String::new(), |elo| format!(
            "  Elo {elo} against {}",
            recipe.selfplay.test_opponent
        )),
        styles
            .iter()
            .map(|(name, share)| format!("  {name} {:.0}%", 100.0 * share))
            .collect::<String>(),
    ));
    Ok(())
}

/// Raises its flag however the scope is left, a panic included.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
