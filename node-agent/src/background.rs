//! Threads for repair, which yield the processors to those that serve clients.

use std::io;

use rustix::process::{getpriority_process, setpriority_process};
use tokio::runtime::{Builder, Handle};

/// Beside a busy thread of the usual priority, one of these gets a tenth of a core. So clients never stop a repair.
const NICER_BY: i32 = 10;
const MOST_NICENESS: i32 = 19;

/// They last as long as the process.
pub(crate) fn start() -> io::Result<Handle> {
    let mut builder = Builder::new_multi_thread();
    builder.enable_all().thread_name("background");
    // Elsewhere a priority belongs to the whole process.
    if cfg!(target_os = "linux") {
        let niceness = MOST_NICENESS.min(getpriority_process(None)? + NICER_BY);
        builder.on_thread_start(move || {
            // Where a sandbox forbids it, repair still works.
            let _ = setpriority_process(None, niceness);
        });
    }
    let runtime = Box::leak(Box::new(builder.build()?));
    Ok(runtime.handle().clone())
}
