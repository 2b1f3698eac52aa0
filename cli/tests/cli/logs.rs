//! The arguments of a log line are not evaluated while its level is off, so none of them may do work.

use std::{fs, path::Path};

use walkdir::WalkDir;

const MACROS: [&str; 5] = ["trace!(", "debug!(", "info!(", "warn!(", "error!("];

/// The text up to the bracket that closes one that is already open.
fn arguments(text: &str) -> &str {
    let mut depth = 1;
    for (at, character) in text.char_indices() {
        match character {
            '(' => depth += 1,
            ')' => depth -= 1,
            _ => {}
        }
        if depth == 0 {
            return &text[..at];
        }
    }
    text
}

#[test]
fn no_log_line_waits_or_can_fail() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let folders = ["cli/src", "crates", "node-agent/src", "operator/src"];
    let mut lines = 0;
    for entry in folders.iter().flat_map(|folder| WalkDir::new(root.join(folder))) {
        let path = entry.unwrap().into_path();
        if path.extension() != Some("rs".as_ref()) {
            continue;
        }
        let source = fs::read_to_string(&path).unwrap();
        for (at, name) in MACROS.iter().flat_map(|name| source.match_indices(name)) {
            let line = arguments(&source[at + name.len()..]);
            let works = line.contains(".await") || line.contains(")?");
            assert!(!works, "{}: {line}", path.display());
            lines += 1;
        }
    }
    assert!(lines > 0);
}
