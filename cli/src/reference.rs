//! Keeps the page of commands current. `make generate` rewrites it.

use std::{fmt::Write, fs, path::Path};

use clap::{Command, CommandFactory};

fn describe(command: &Command, path: &str, page: &mut String) {
    let about = command.get_about().unwrap().to_string();
    let example = command
        .get_after_help()
        .unwrap_or_else(|| panic!("`{path}` has no example"))
        .to_string();
    let example = example.strip_prefix("Example:\n  ").unwrap();
    if !command.has_subcommands() {
        write!(
            page,
            "\n## {path}\n\n{}.\n\n```sh\n{example}\n```\n",
            about.trim_end_matches('.')
        )
        .unwrap();
    }
    if command.get_arguments().count() > 0 {
        *page += "\n| Argument | Meaning |\n| --- | --- |\n";
    }
    for argument in command.get_arguments() {
        let takes = argument.get_action().takes_values();
        let value = argument
            .get_value_names()
            .filter(|_| takes)
            .map(|names| names[0].to_string());
        let name: Vec<_> = argument
            .get_long()
            .map(|long| format!("--{long}"))
            .into_iter()
            .chain(value)
            .collect();
        let mut meaning: Vec<_> = argument.get_help().map(ToString::to_string).into_iter().collect();
        let choices = argument.get_possible_values();
        if takes && !choices.is_empty() {
            let choices: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
            meaning.push(format!("[{}]", choices.join(", ")));
        }
        meaning.extend(
            argument
                .get_default_values()
                .iter()
                .map(|value| format!("[default: {}]", value.display())),
        );
        writeln!(
            page,
            "| `{}` | {} |",
            name.join(" "),
            meaning.join(" ").replace('|', "\\|")
        )
        .unwrap();
    }
    for inner in command.get_subcommands() {
        describe(inner, &format!("{path} {}", inner.get_name()), page);
    }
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
