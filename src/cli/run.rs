//! `keiko run`: learns by self-play.

use std::path::PathBuf;

use indicatif::HumanCount;
use serde_json::json;

use super::Context;
use super::arguments::positive;
use super::selfplay::worker_command;
use super::train_arguments::{
    DeviceArguments, Overrides, default_folder, flag, float, next_steps, note_interruption, report,
};
use crate::pipeline::selfplay::SelfPlayRun;
use crate::recipe::{DEFAULT_RECIPE, Job, Setting};
use crate::selfplay::cluster::Cluster;
use crate::support::{Error, Result};

/// Learn by self-play: play games, train on them, and play the next with the new net
#[derive(clap::Args)]
#[command(after_help = "\
Ctrl-C saves, and the same command continues. A budget counts all that the run has done, so raise it to
go on with a finished one. With stages, as in `workstation`, it applies to each stage; raising it never
reopens a stage that has handed on its net.

Examples:
  keiko run
  keiko run --minutes 60
  keiko run kp256 --generations 30 --set selfplay.nodes=5000 --out checkpoints/deep
  keiko run workstation --slurm 64 --sbatch=--cpus-per-task=16 --out /shared/run")]
pub struct Arguments {
    /// A TOML file or a built-in name
    #[arg(default_value = DEFAULT_RECIPE)]
    recipe: String,
    /// The run folder [default: checkpoints/RECIPE]
    #[arg(long, value_name = "DIR")]
    out: Option<String>,
    /// Stop after about this long, in each stage [default: the recipe's budget]
    #[arg(long, value_name = "M")]
    minutes: Option<f64>,
    /// Stop after this many generations, in each stage [default: the recipe's budget]
    #[arg(long, value_name = "N", value_parser = positive)]
    generations: Option<u64>,
    #[command(flatten)]
    device: DeviceArguments,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    slurm: Slurm,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Playing on a cluster")]
struct Slurm {
    /// Play each generation as a Slurm job array of this many tasks; the nodes must share --out
    #[arg(long, value_name = "TASKS", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    slurm: Option<u32>,
    /// An option for sbatch, such as --sbatch=--partition=cpu; may be repeated
    #[arg(long, value_name = "OPTION", requires = "slurm", allow_hyphen_values = true)]
    sbatch: Vec<String>,
    /// The keiko that tasks run, which needs no `train` feature [default: this one]
    #[arg(long, value_name = "PATH", requires = "slurm")]
    worker: Option<PathBuf>,
}

impl Slurm {
    fn cluster(self) -> Result<Option<Cluster>> {
        let Some(tasks) = self.slurm else { return Ok(None) };
        let worker = self.worker.map_or_else(std::env::current_exe, Ok).map_err(|cause| {
            Error::Failed(format!("cannot find this program: {cause}; name it with --worker"))
        })?;
        let command =
            move |job: &_, shard: &str, threads: &str| worker_command(&worker, job, shard, threads);
        Ok(Some(Cluster::new(tasks.into(), &self.sbatch, Box::new(command))))
    }
}

/// The settings for the flags of a budget. Either one replaces the recipe's whole budget.
pub fn budget(minutes: Option<f64>, generations: Option<u64>) -> Vec<Setting> {
    const ENDLESS: u64 = 1_000_000_000;
    let settings = [
        flag("generations", "selfplay.generations", generations)
            .or(minutes.map(|_| Setting::implied("selfplay.generations", ENDLESS))),
        flag("minutes", "selfplay.minutes", minutes.map(float))
            .or(generations.map(|_| Setting::implied("selfplay.minutes", ""))),
    ];
    settings.into_iter().flatten().collect()
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let out = self.out.map_or_else(|| default_folder(&self.recipe), PathBuf::from);
        let budget = budget(self.minutes, self.generations);
        let recipe = self.overrides.recipe(&self.recipe, budget, Job::Run, Some(&out), context)?;
        let device = self.device.open_for(std::slice::from_ref(&recipe), context)?;
        let cluster = self.slurm.cluster()?;
        let run = SelfPlayRun {
            recipe: &recipe,
            out: &out,
            device: &device,
            cluster: cluster.as_ref(),
            monitor: &*context.terminal,
        };
        let summary = run.run(&mut report()).inspect_err(note_interruption)?;
        let style_step = match recipe.parts().last() {
            Some(last) if last.residual.is_some() => {
                "  To see what its styles cost, give it to `keiko study style`.\n"
            }
            _ => "",
        };
        let text = format!(
            "{} generations, {} positions played\n{}{style_step}  To train on, repeat the command with more --minutes or --generations.",
            summary.generations,
            HumanCount(summary.positions),
            next_steps(&summary.model),
        );
        context.terminal.result(&json!(summary), &text);
        Ok(())
    }
}
