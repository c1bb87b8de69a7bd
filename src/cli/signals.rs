//! Ctrl-C, SIGTERM and SIGHUP. The first asks work to save and stop; a later one ends the process.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

/// Signals this close together are one request: `timeout` and some launchers signal both the
/// process and its group.
const SAME_REQUEST: Duration = Duration::from_millis(250);

static FIRST_REQUEST: OnceLock<Instant> = OnceLock::new();

pub fn interrupted() -> bool {
    FIRST_REQUEST.get().is_some()
}

fn on_signal() {
    let first = *FIRST_REQUEST.get_or_init(Instant::now);
    crate::usi::kill_all_engines();
    if first.elapsed() > SAME_REQUEST {
        std::process::exit(super::INTERRUPTED.into());
    }
}

/// Installs the handlers. If this fails, a signal kills at once, which every command survives.
#[cfg(unix)]
pub fn catch() {
    use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
    let mut wanted = vec![SIGINT, SIGTERM];
    if !ignores_hangups() {
        wanted.push(SIGHUP);
    }
    let Ok(mut signals) = signal_hook::iterator::Signals::new(wanted) else { return };
    let _ = std::thread::Builder::new().spawn(move || {
        for _ in signals.forever() {
            on_signal();
        }
    });
}

#[cfg(windows)]
pub fn catch() {
    let _ = ctrlc::set_handler(on_signal);
}

/// Whether the process was started under `nohup`, whose choice a handler would undo.
#[cfg(unix)]
fn ignores_hangups() -> bool {
    use std::io::IsTerminal;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u128::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    match ignored {
        Some(mask) => mask >> (signal_hook::consts::SIGHUP - 1) & 1 == 1,
        // Where the system does not tell, `nohup` shows by having taken the output off the
        // terminal.
        None => !std::io::stderr().is_terminal(),
    }
}
