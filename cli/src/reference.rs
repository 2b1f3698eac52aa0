//! Keeps the page of commands current. `make generate` rewrites it.

use std::{fs, path::Path};

use clap::{Arg, Command, CommandFactory};

fn describe(command: &Command, path: &str, page: &mut String) {
    let about = command.get_about().unwrap().to_string();
    let example = command
        .get_after_help()
        .unwrap_or_else(|| panic!("`{path}` has no example"))
        .to_string();
    let example = example.strip_prefix("Example:\n  ").unwrap();
    if !command.has_subcommands() {
        let about = about.trim_end_matches('.');
        *page += &format!("\n## {path}\n\n{about}.\n\n```sh\n{example}\n```\n");
    }

    if command.get_arguments().count() > 0 {
        *page += "\n| Argument | Meaning |\n| --- | --- |\n";
    }
    for argument in command.get_arguments() {
        *page += &format!("| `{}` | {} |\n", usage(argument), meaning(argument));
    }

    for inner in command.get_subcommands() {
        describe(inner, &format!("{path} {}", inner.get_name()), page);
    }
}

fn usage(argument: &Arg) -> String {
    let mut words = Vec::new();
    if let Some(long) = argument.get_long() {
        words.push(format!("--{long}"));
    }
    if argument.get_action().takes_values()
        && let Some(names) = argument.get_value_names()
    {
        words.push(names[0].to_string());
    }
    words.join(" ")
}

fn meaning(argument: &Arg) -> String {
    let mut parts = Vec::new();
    if let Some(help) = argument.get_help() {
        parts.push(help.to_string());
    }
    let choices = argument.get_possible_values();
    if argument.get_action().takes_values() && !choices.is_empty() {
        let names: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
        parts.push(format!("[{}]", names.join(", ")));
    }
    for value in argument.get_default_values() {
        parts.push(format!("[default: {}]", value.display()));
    }
    parts.join(" ").replace('|', "\\|")
}

#[test]
fn generated_files_are_current() {
    let mut page = String::from(
        "# Commands\n\n`make generate` writes this page. The exit status is 0 when done, 1 on failure and 2 for wrong usage. \
         Every command takes:\n",
    );
    describe(&crate::Cli::command(), "reweave", &mut page);

    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/commands.md");
    if std::env::var_os("REWEAVE_GENERATE").is_some() {
        fs::write(&file, &page).unwrap();
    }
    assert!(
        fs::read_to_string(file).is_ok_and(|found| found == page),
        "docs/commands.md is stale; run `make generate`"
    );
}
