//! Master keys in a directory, such as a mounted Secret.
//!
//! A file's name is its key's. Each line is one version of the key: the first wraps, and all of them unwrap.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, ErrorKind, Read},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use parking_lot::Mutex;
use reweave_catalog::records::{KeyName, KeyVersion};
use tokio::time::Instant;
use zeroize::Zeroizing;

use crate::{
    data_key::{self, KEY_BYTES, KeyBytes, key_bytes},
    error::KeyError,
};

const READ_EVERY: Duration = Duration::from_secs(1);
const MAX_FILE_BYTES: u64 = 64 << 10;

pub struct KeyFiles {
    /// `None` if the keys were given, and never change.
    dir: Option<PathBuf>,
    /// Only those that exist, so that clients cannot fill it.
    recent: Mutex<BTreeMap<String, Reading>>,
}

/// When a file was read, and its lines.
type Reading = (Instant, Arc<[Line]>);

pub(crate) struct Line {
    pub(crate) version: KeyVersion,
    pub(crate) key: KeyBytes,
}

/// A new version of a master key, as its file has it.
pub fn random_key_line() -> String {
    BASE64_STANDARD.encode(data_key::random::<KEY_BYTES>()) + "\n"
}

impl KeyFiles {
    /// Later changes are followed. A bad file only gets a warning, since repair and other objects do not need it.
    pub fn open(dir: &Path) -> io::Result<Self> {
        let unusable = |why: &dyn std::fmt::Display| {
            io::Error::other(format!("cannot use the master keys in {}: {why}", dir.display()))
        };
        let files = Self {
            dir: Some(dir.into()),
            recent: Mutex::default(),
        };
        for entry in fs::read_dir(dir).map_err(|error| unusable(&error))? {
            let entry = entry?;
            if let Ok(name) = entry.file_name().to_string_lossy().parse::<KeyName>()
                && entry.path().is_file()
                && let Err(error) = files.read(name.as_str())
            {
                tracing::warn!("{}", unusable(&error));
            }
        }
        Ok(files)
    }

    /// From the names and contents of such a directory's files.
    pub fn from_contents<'a>(files: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Result<Self, KeyError> {
        let mut all = BTreeMap::new();
        for (name, bytes) in files {
            all.insert(name.into(), (Instant::now(), parse_file(name, bytes)?));
        }
        Ok(Self {
            dir: None,
            recent: all.into(),
        })
    }

    /// At least one. `name` must be a [`KeyName`]'s.
    pub(crate) fn lines(&self, name: &str) -> Result<Arc<[Line]>, KeyError> {
        if let Some((read, lines)) = self.recent.lock().get(name)
            && (self.dir.is_none() || read.elapsed() < READ_EVERY)
        {
            return Ok(lines.clone());
        }
        let lines = self.read(name);
        let mut recent = self.recent.lock();
        match &lines {
            Ok(lines) => recent.insert(name.into(), (Instant::now(), lines.clone())),
            Err(_) => recent.remove(name),
        };
        lines
    }

    fn read(&self, name: &str) -> Result<Arc<[Line]>, KeyError> {
        let mut bytes = Zeroizing::new(Vec::new());
        let path = self.dir.as_ref().map(|dir| dir.join(name));
        let file = path.map_or(Err(ErrorKind::NotFound.into()), File::open);
        match file.and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
            Ok(_) => parse_file(name, &bytes),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Err(KeyError::Missing(format!("there is no master key {name}")))
            }
            Err(error) => Err(KeyError::Unavailable(format!(
                "the master key {name} cannot be read: {error}"
            ))),
        }
    }
}

fn parse_file(name: &str, bytes: &[u8]) -> Result<Arc<[Line]>, KeyError> {
    parse(bytes).map_err(|why| KeyError::Unavailable(format!("the master key {name} {why}")))
}

fn parse(bytes: &[u8]) -> Result<Arc<[Line]>, String> {
    const HINT: &str = "a line is 32 bytes in base64 or hex, as `openssl rand -base64 32` prints them";
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("has more than {MAX_FILE_BYTES} bytes"));
    }
    let text = str::from_utf8(bytes).map_err(|_| format!("is not UTF-8 text; {HINT}"))?;

    let mut lines = Vec::new();
    for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim)) {
        if !line.is_empty() && !line.starts_with('#') {
            lines.push(Line::parse(line).ok_or_else(|| format!("has no key on line {number}; {HINT}"))?);
        }
    }
    if lines.is_empty() {
        return Err(format!("is empty; {HINT}"));
    }
    Ok(lines.into())
}

impl Line {
    fn parse(text: &str) -> Option<Self> {
        let bytes = Zeroizing::new(hex::decode(text).or_else(|_| BASE64_STANDARD.decode(text)).ok()?);
        let key = key_bytes(&bytes)?;
        let fingerprint = *data_key::derive(&key, &[b"fingerprint"]).as_ref().first_chunk()?;
        Some(Self {
            version: KeyVersion::File(fingerprint),
            key,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_means_the_same_however_an_editor_saved_it_and_a_bad_one_shows_no_key() {
        let key = [7; KEY_BYTES];
        let base64 = BASE64_STANDARD.encode(key);
        for text in [
            base64.clone(),
            format!("\u{feff}# made today\r\n\r\n  {base64} \r\n"),
            hex::encode_upper(key) + "\n",
        ] {
            let lines = parse(text.as_bytes()).unwrap();
            assert_eq!(Vec::from_iter(lines.iter().map(|line| *line.key)), [key]);
        }

        let cut = format!("{base64}\n{}\n", &base64[..40]);
        let why = parse(cut.as_bytes()).err().unwrap();
        assert!(why.contains("line 2") && !why.contains(&base64[..8]), "{why}");
        for bad in [&b""[..], b"# nothing\n", &[0xff; 32], b"a password"] {
            assert!(parse(bad).is_err());
        }
    }
}
