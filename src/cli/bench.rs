use std::path::{Path, PathBuf};

use indicatif::HumanCount;
use serde_json::json;

use super::Context;
use crate::eval::simd::InstructionSet;
use crate::support::Result;
use crate::{model, search};

/// Measure speed; alone, check the GPU and print a report on its training speed
#[derive(clap::Args)]
#[command(subcommand_required = cfg!(not(feature = "train")), after_help = "\
For the report, auto is the first hardware GPU, even a slow or faulty one.

Examples:
  keiko bench
  keiko bench search checkpoints/kp256
  keiko bench train halfkp256 --batch 65536
  keiko bench kernels --device wgpu")]
pub struct Arguments {
    #[command(subcommand)]
    subject: Option<Subject>,
    #[cfg(feature = "train")]
    #[command(flatten)]
    device: super::train_arguments::DeviceArguments,
}

#[derive(clap::Subcommand)]
enum Subject {
    /// Search fixed middle games on one thread; the node count is the same on every CPU
    #[command(after_help = "Example:\n  keiko bench search checkpoints/kp256 --depth 14")]
    Search {
        /// The model to search with
        #[arg(default_value = model::DEFAULT_MODEL)]
        model: PathBuf,
        /// How deep to search each position
        #[arg(long, value_name = "N", default_value_t = 12, value_parser = clap::value_parser!(u32).range(1..=100))]
        depth: u32,
    },
    #[cfg(feature = "train")]
    Train(super::bench_train::Train),
    #[cfg(feature = "train")]
    Kernels(super::bench_report::Kernels),
    #[cfg(feature = "train")]
    Load(super::bench_train::Load),
}

impl Arguments {
    pub fn is_random(&self) -> bool {
        match self.subject {
            #[cfg(feature = "train")]
            Some(Subject::Train(_) | Subject::Load(_)) => true,
            _ => false,
        }
    }

    pub fn run(self, context: &Context) -> Result<()> {
        let Some(subject) = self.subject else {
            #[cfg(feature = "train")]
            return super::bench_report::report(&self.device, context);
            #[cfg(not(feature = "train"))]
            unreachable!("the subcommand is required");
        };
        #[cfg(feature = "train")]
        if self.device.is_chosen() {
            return Err(crate::support::Error::invalid(
                "--device goes after the name of the benchmark",
            ));
        }
        match subject {
            #[cfg(feature = "train")]
            Subject::Load(arguments) => arguments.run(context),
            #[cfg(feature = "train")]
            Subject::Train(arguments) => arguments.run(context),
            #[cfg(feature = "train")]
            Subject::Kernels(arguments) => arguments.run(context),
            Subject::Search { model, depth } => search(&model, depth, context),
        }
    }
}

fn search(model: &Path, depth: u32, context: &Context) -> Result<()> {
    let evaluator = context.evaluator(model)?;
    let (nodes, time, tree) = search::bench::run(evaluator.as_ref(), depth, &*context.terminal)?;
    let rate = (nodes as f64 / time.as_secs_f64()) as u64;
    let instructions = InstructionSet::best().name();
    let quiescence = tree.quiescence_nodes as f64 / nodes.max(1) as f64;
    let first_move = tree.first_move_cutoffs as f64 / tree.cutoffs.max(1) as f64;
    let text = format!(
        "{nodes} nodes, {} a second, with {instructions}\n\
         {:.0}% of the nodes are in quiescence, and the first move makes {:.0}% of the cut-offs",
        HumanCount(rate),
        100.0 * quiescence,
        100.0 * first_move,
    );
    let json = json!({
        "nodes": nodes,
        "nodes_per_second": rate,
        "instructions": instructions,
        "quiescence_share": quiescence,
        "first_move_cutoff_share": first_move,
    });
    context.terminal.result(&json, &text);
    Ok(())
}
