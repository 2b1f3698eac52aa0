//! The folder of a `reweave dev` cluster, which one program at a time may use.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use reweave_catalog::{Catalog, Embedded};

pub(crate) fn catalog_file(dir: &Path) -> PathBuf {
    dir.join("catalog/catalog.redb")
}

pub(crate) fn lock(dir: &Path) -> Result<File> {
    let file = File::open(dir).with_context(|| format!("cannot open {}", dir.display()))?;
    ensure!(
        file.metadata()?.is_dir(),
        "{} is not a directory; give another --dir",
        dir.display()
    );
    ensure!(
        file.try_lock().is_ok(),
        "{} is in use by another `reweave dev`; stop that one, or give another --dir",
        dir.display()
    );
    Ok(file)
}

pub(crate) fn existing_catalog(dir: &Path) -> Result<Option<Catalog>> {
    catalog_file(dir).exists().then(|| open_catalog(dir)).transpose()
}

/// Makes an empty one if there is none.
pub(crate) fn open_catalog(dir: &Path) -> Result<Catalog> {
    let file = catalog_file(dir);
    let folder = file.parent().unwrap_or(dir);
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    let store = Embedded::open(&file).with_context(|| format!("cannot open {}", file.display()))?;
    for parent in [folder, dir] {
        File::open(parent)?.sync_all()?;
    }
    Ok(Catalog::new(store))
}
