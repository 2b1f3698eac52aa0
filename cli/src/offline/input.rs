//! The one place that reads users' files, however they were saved.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use reweave_types::Size;
use serde::de::DeserializeOwned;

const MAX_BYTES: u64 = 256 << 20;

/// The JSON or YAML documents in a file, or with `-` on standard input, as `check` makes sense of them.
pub(super) fn read<T: DeserializeOwned, U>(path: &Path, check: impl FnOnce(Vec<T>) -> Result<U>) -> Result<U> {
    let stdin = path == Path::new("-");
    let name = if stdin {
        "standard input".into()
    } else {
        path.display().to_string()
    };
    let read = || {
        let source: Box<dyn Read> = if stdin {
            Box::new(std::io::stdin())
        } else {
            Box::new(File::open(path)?)
        };
        let mut bytes = Vec::new();
        source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than {}", Size(MAX_BYTES));
        check(parse(&decode(&bytes)?)?)
    };
    read().with_context(|| format!("cannot use {name}"))
}

/// The same for a file that holds a single `what`.
pub(super) fn read_one<T: DeserializeOwned, U>(
    path: &Path,
    what: &str,
    check: impl FnOnce(T) -> Result<U>,
) -> Result<U> {
    read(path, |documents| {
        let [document] = <[T; 1]>::try_from(documents).map_err(|_| anyhow!("it must hold exactly one {what}"))?;
        check(document)
    })
}

fn decode(bytes: &[u8]) -> Result<String> {
    // Both formats start with an ASCII character, which gives UTF-16 away even without a mark.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    Ok(text
        .with_context(|| format!("it is not valid {} text; save it as UTF-8", encoding.name()))?
        .trim_start_matches('\u{feff}')
        .into())
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<Vec<T>> {
    let yaml = || {
        let mut options = serde_saphyr::Options::default();
        options.with_snippet = false;
        if let Some(budget) = &mut options.budget {
            // The size of the file bounds these. The limits on depth and aliases stay.
            (
                budget.max_events,
                budget.max_nodes,
                budget.max_documents,
                budget.max_total_scalar_bytes,
            ) = (usize::MAX, usize::MAX, usize::MAX, MAX_BYTES as usize);
        }
        serde_saphyr::from_multiple_with_options(text, options)
    };
    match text.trim_start().chars().next() {
        None => bail!("it is empty"),
        Some('{' | '[') => serde_json::Deserializer::from_str(text)
            .into_iter()
            .collect::<Result<_, _>>()
            .or_else(|error| yaml().map_err(|_| anyhow!("its JSON is not as expected: {error}"))),
        Some(_) => yaml().map_err(|error| anyhow!("its YAML is not as expected: {error}")),
    }
}
