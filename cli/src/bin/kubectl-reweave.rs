//! `kubectl reweave`: the `reweave` beside this program, under the plugin's name.

use std::{
    env,
    os::unix::process::CommandExt,
    process::{Command, ExitCode},
};

fn main() -> ExitCode {
    let program = env::current_exe().unwrap_or_default().with_file_name("reweave");
    let error = Command::new(&program)
        .arg0("kubectl reweave")
        .args(env::args_os().skip(1))
        .exec();
    eprintln!(
        "error: cannot run {}: {error}; install it beside kubectl-reweave",
        program.display()
    );
    ExitCode::FAILURE
}
