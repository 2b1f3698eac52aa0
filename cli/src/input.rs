//! The one place that reads users' files, however they were saved.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use reweave_types::Size;
use serde::de::DeserializeOwned;

const MAX_BYTES: u64 = 256 << 20;

/// The JSON or YAML documents in a file, or with `-` on standard input, as `check` makes sense of them.
pub(crate) fn read<T: DeserializeOwned, U>(path: &Path, check: impl FnOnce(Vec<T>) -> Result<U>) -> Result<U> {
    read_text(path, |text| check(parse(&text)?))
}

/// The same for its text, in whatever encoding it has.
pub(crate) fn read_text<U>(path: &Path, check: impl FnOnce(String) -> Result<U>) -> Result<U> {
    let read = || check(decode(&read_bytes(path)?)?);
    read().with_context(|| {
        if is_stdin(path) {
            "cannot use standard input".into()
        } else {
            format!("cannot use {}", path.display())
        }
    })
}

/// The same for a file that holds a single `what`.
pub(crate) fn read_one<T: DeserializeOwned, U>(
    path: &Path,
    what: &str,
    check: impl FnOnce(T) -> Result<U>,
) -> Result<U> {
    read(path, |documents| {
        let [document] = <[T; 1]>::try_from(documents).map_err(|_| anyhow!("it must hold exactly one {what}"))?;
        check(document)
    })
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let source: Box<dyn Read> = if is_stdin(path) {
        Box::new(std::io::stdin())
    } else {
        Box::new(File::open(path)?)
    };
    let mut bytes = Vec::new();
    source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than {}", Size(MAX_BYTES));
    Ok(bytes)
}

fn decode(bytes: &[u8]) -> Result<String> {
    // Both formats start with an ASCII character, which gives UTF-16 away even without a mark.
    let unmarked = match bytes {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (encoding, mark_len) = Encoding::for_bom(bytes).unwrap_or((unmarked, 0));
    let text = encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark_len..])
        .with_context(|| format!("it is not valid {} text; save it as UTF-8", encoding.name()))?;
    Ok(text.trim_start_matches('\u{feff}').into())
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<Vec<T>> {
    match text.trim_start().chars().next() {
        None => bail!("it is empty"),
        Some('{' | '[') => match parse_json(text) {
            Ok(documents) => Ok(documents),
            // YAML can start with a bracket too.
            Err(json_error) => parse_yaml(text).map_err(|_| anyhow!("its JSON is not as expected: {json_error}")),
        },
        Some(_) => parse_yaml(text).map_err(|error| anyhow!("its YAML is not as expected: {error}")),
    }
}

fn parse_json<T: DeserializeOwned>(text: &str) -> serde_json::Result<Vec<T>> {
    serde_json::Deserializer::from_str(text).into_iter().collect()
}

fn parse_yaml<T: DeserializeOwned>(text: &str) -> Result<Vec<T>, serde_saphyr::Error> {
    let mut options = serde_saphyr::Options::default();
    options.with_snippet = false;
    if let Some(budget) = &mut options.budget {
        // The size of the file bounds these. The limits on depth and aliases stay.
        budget.max_events = usize::MAX;
        budget.max_nodes = usize::MAX;
        budget.max_documents = usize::MAX;
        budget.max_total_scalar_bytes = MAX_BYTES as usize;
    }
    serde_saphyr::from_multiple_with_options(text, options)
}
