//! A program together with all that it starts: a process group on Unix, and a job object on Windows.
//! Ctrl-C does not reach it.

use std::collections::BTreeMap;
use std::io;
use std::process::{Child, Command};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// The groups that are running, by the id of their first process. Dropping one kills it.
static RUNNING: Mutex<BTreeMap<u32, system::Group>> = Mutex::new(BTreeMap::new());

fn running() -> MutexGuard<'static, BTreeMap<u32, system::Group>> {
    RUNNING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts `command` in a group of its own.
pub fn spawn(command: &mut Command) -> io::Result<Child> {
    let (child, group) = system::spawn(command)?;
    running().insert(child.id(), group);
    Ok(child)
}

/// Kills what is left of the group that began with `child`.
pub fn kill(child: &Child) {
    running().remove(&child.id());
}

/// Kills every engine, for a signal handler.
pub fn kill_all_engines() {
    running().clear();
}

#[cfg(unix)]
mod system {
    use std::io;
    use std::os::unix::process::CommandExt;
    use std::process::{Child, Command};

    use nix::sys::signal::{Signal, killpg};
    use nix::unistd::Pid;

    /// While any of its processes lives, its number cannot pass to another.
    pub struct Group(Pid);

    pub fn spawn(command: &mut Command) -> io::Result<(Child, Group)> {
        let child = command.process_group(0).spawn()?;
        let group = Group(Pid::from_raw(child.id() as i32));
        Ok((child, group))
    }

    impl Drop for Group {
        fn drop(&mut self) {
            // It fails only if the group is gone already.
            let _ = killpg(self.0, Signal::SIGKILL);
        }
    }
}

#[cfg(windows)]
mod system {
    use std::io;
    use std::os::windows::io::AsRawHandle;
    use std::os::windows::process::CommandExt;
    use std::process::{Child, Command};

    use tracing::warn;
    use win32job::{ExtendedLimitInfo, Job};

    const CREATE_NEW_PROCESS_GROUP: u32 = 0x200;

    /// Windows ends its processes when the handle is closed, and so also when this process is killed.
    pub type Group = Job;

    pub fn spawn(command: &mut Command) -> io::Result<(Child, Group)> {
        let job = Job::create_with_limit_info(ExtendedLimitInfo::new().limit_kill_on_job_close())?;
        let child = command.creation_flags(CREATE_NEW_PROCESS_GROUP).spawn()?;
        if let Err(cause) = job.assign_process(child.as_raw_handle() as isize) {
            warn!("programs that the engine starts may outlive it: {cause}");
        }
        Ok((child, job))
    }
}
