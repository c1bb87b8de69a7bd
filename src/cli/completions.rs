use clap::CommandFactory;
use clap_complete::Shell;
use serde_json::json;

use super::{Cli, Context};
use crate::support::Result;

/// Print a script that lets a shell complete keiko's commands and flags
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  keiko completions bash > ~/.local/share/bash-completion/completions/keiko
  keiko completions fish > ~/.config/fish/completions/keiko.fish
  source <(keiko completions zsh)")]
pub struct Arguments {
    /// The shell that the script is for
    shell: Shell,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "keiko", &mut script);
        let script = String::from_utf8_lossy(&script);
        context.terminal.result(&json!({"script": script}), &script);
        Ok(())
    }
}
