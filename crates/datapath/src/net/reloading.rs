//! Follows files that are replaced while the program runs, as certificates are.

use std::{
    fs, io,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

const CHECK_EVERY: Duration = Duration::from_secs(1);

/// Makes a value from the contents of its files.
type Build<T> = fn(&[Vec<u8>]) -> io::Result<T>;

/// A value that is made from files, and made again when they change. While they are unusable the last value stays.
pub struct Reloading<T> {
    paths: Vec<PathBuf>,
    build: Build<T>,
    state: Mutex<State<T>>,
}

struct State<T> {
    checked: Instant,
    /// What the files held when they were last read, usable or not.
    files: Vec<Vec<u8>>,
    value: T,
}

impl<T: Clone> Reloading<T> {
    pub(super) fn open(paths: Vec<PathBuf>, build: Build<T>) -> io::Result<Self> {
        let files = read_all(&paths)?;
        let value = build(&files)?;
        Ok(Self::new(paths, build, files, value))
    }

    /// A value that follows no files.
    pub(super) fn fixed(contents: &[Vec<u8>], build: Build<T>) -> io::Result<Self> {
        let value = build(contents)?;
        Ok(Self::new(Vec::new(), build, Vec::new(), value))
    }

    fn new(paths: Vec<PathBuf>, build: Build<T>, files: Vec<Vec<u8>>, value: T) -> Self {
        let state = Mutex::new(State {
            checked: Instant::now(),
            files,
            value,
        });
        Self { paths, build, state }
    }

    pub fn get(&self) -> T {
        let mut state = self.state.lock();
        if state.checked.elapsed() >= CHECK_EVERY && !self.paths.is_empty() {
            state.checked = Instant::now();
            self.reload(&mut state);
        }
        state.value.clone()
    }

    fn reload(&self, state: &mut State<T>) {
        let Ok(files) = read_all(&self.paths) else { return };
        if files == state.files {
            return;
        }
        match (self.build)(&files) {
            Ok(value) => state.value = value,
            Err(error) => tracing::warn!("keeping the old certificate: {error}"),
        }
        state.files = files;
    }
}

fn read_all(paths: &[PathBuf]) -> io::Result<Vec<Vec<u8>>> {
    paths.iter().map(|path| read(path)).collect()
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    fs::read(path).map_err(|error| io::Error::new(error.kind(), format!("cannot read {}: {error}", path.display())))
}
