//! Windows refuses to rename or delete a file while another program has it open, as a GUI or a virus
//! scanner may for a moment.

use std::io;
use std::time::Duration;

/// The first wait. Each is twice the one before, so all together take about ten seconds.
const FIRST_WAIT: Duration = Duration::from_millis(10);
const WAITS: u32 = 10;

/// Does `change`, and tries again for a while if its file is busy.
pub fn when_free(mut change: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    for wait in 0..WAITS {
        match change() {
            Err(cause) if is_busy(&cause) => std::thread::sleep(FIRST_WAIT * (1 << wait)),
            outcome => return outcome,
        }
    }
    change().map_err(|cause| match is_busy(&cause) {
        true => io::Error::other(format!("{cause}; close any program that has it open")),
        false => cause,
    })
}

fn is_busy(cause: &io::Error) -> bool {
    const ACCESS_DENIED: i32 = 5;
    const SHARING_VIOLATION: i32 = 32;
    const FOLDER_NOT_EMPTY: i32 = 145;
    cfg!(windows)
        && matches!(
            cause.raw_os_error(),
            Some(ACCESS_DENIED | SHARING_VIOLATION | FOLDER_NOT_EMPTY)
        )
}
