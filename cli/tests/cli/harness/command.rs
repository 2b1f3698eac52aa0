//! Runs the `reweave` program.

use std::process::Command;

use serde_json::Value;

pub(super) const ACCESS_KEY: &str = "tester";
pub(super) const SECRET_KEY: &str = "tester-secret";

pub(crate) fn reweave(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_reweave"));
    command
        .args(arguments)
        .env("REWEAVE_ACCESS_KEY", ACCESS_KEY)
        .env("REWEAVE_SECRET_KEY", SECRET_KEY)
        .env("REWEAVE_LOG", "error,s3s=off");
    command
}

/// What the command prints, whether or not it then fails.
pub(crate) fn json_output(command: &mut Command) -> Value {
    let output = command.output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
}

#[track_caller]
pub(crate) fn string(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}

#[track_caller]
pub(crate) fn assert_succeeds(command: &mut Command) {
    text_output(command);
}

/// What the command prints. It must succeed.
#[track_caller]
pub(crate) fn text_output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The command must fail with this status, and say each of `words`.
#[track_caller]
pub(crate) fn assert_fails(command: &mut Command, status: i32, words: &[&str]) {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{said}");
    for word in words {
        assert!(said.contains(word), "{word:?} is not in: {said}");
    }
}
