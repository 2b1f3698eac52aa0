//! The master keys that a process can use, wherever they are kept.

use std::sync::Arc;

use reweave_catalog::records::{Envelope, KeyVersion, MasterKey};

use crate::{
    data_key::DataKey,
    error::KeyError,
    files::{KeyFiles, Line},
    vault::Vault,
    wrap,
};

/// By default there are none. With both kinds, Vault wraps and the files only unwrap, which is how keys move to it.
#[derive(Clone, Default)]
pub struct MasterKeys {
    files: Option<Arc<KeyFiles>>,
    vault: Option<Arc<Vault>>,
}

impl MasterKeys {
    pub fn new(files: Option<KeyFiles>, vault: Option<Vault>) -> Self {
        Self {
            files: files.map(Arc::new),
            vault: vault.map(Arc::new),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_none() && self.vault.is_none()
    }

    pub async fn new_data_key(&self, master: &MasterKey) -> Result<(DataKey, Envelope), KeyError> {
        if let Some(vault) = &self.vault {
            let (key, version, wrapped) = vault.new_data_key(master.name()).await?;
            return Ok((key, envelope(master, version, wrapped)));
        }
        let key = DataKey::random();
        let envelope = self.wrap_by_file(master, &key)?;
        Ok((key, envelope))
    }

    /// The version that wraps now. It also shows that the key can be used.
    pub async fn current_version(&self, master: &MasterKey) -> Result<KeyVersion, KeyError> {
        let (_, envelope) = self.new_data_key(master).await?;
        envelope.master.map(|(_, version)| version).ok_or(KeyError::Wrong)
    }

    pub async fn open(&self, envelope: &Envelope) -> Result<DataKey, KeyError> {
        let (master, version) = envelope.master.as_ref().ok_or(KeyError::Wrong)?;
        let name = master.name();
        if let KeyVersion::Vault(_) = version {
            let no_vault = || KeyError::Missing(format!("the master key {name} is in Vault, and none is set up"));
            let vault = self.vault.as_ref().ok_or_else(no_vault)?;
            return vault.unwrap(name, *version, &envelope.wrapped).await;
        }

        let lines = self.lines(name)?;
        let mut candidates = lines.iter().filter(|line| line.version == *version);
        let key = candidates.find_map(|line| wrap::unwrap(&line.key, &envelope.wrapped));
        key.ok_or_else(|| KeyError::Missing(format!("the master key {name} lacks its version {version}")))
    }

    /// The same data key under the [`MasterKeys::current_version`], which the caller has found to exist.
    pub async fn rewrap(&self, old: &Envelope) -> Result<Envelope, KeyError> {
        let master = old.master_key().ok_or(KeyError::Wrong)?;
        self.wrap(master, &self.open(old).await?).await
    }

    /// For a master key that is known to exist.
    pub async fn wrap(&self, master: &MasterKey, key: &DataKey) -> Result<Envelope, KeyError> {
        match &self.vault {
            Some(vault) => {
                let (version, wrapped) = vault.wrap(master.name(), key).await?;
                Ok(envelope(master, version, wrapped))
            }
            None => self.wrap_by_file(master, key),
        }
    }

    fn wrap_by_file(&self, master: &MasterKey, key: &DataKey) -> Result<Envelope, KeyError> {
        let lines = self.lines(master.name())?;
        let first = &lines[0];
        Ok(envelope(master, first.version, wrap::wrap(&first.key, key)))
    }

    fn lines(&self, name: &str) -> Result<Arc<[Line]>, KeyError> {
        match &self.files {
            Some(files) => files.lines(name),
            None => Err(KeyError::Missing(format!(
                "there is no master key {name}, since no directory of them is set up"
            ))),
        }
    }
}

fn envelope(master: &MasterKey, version: KeyVersion, wrapped: Vec<u8>) -> Envelope {
    Envelope {
        master: Some((master.clone(), version)),
        wrapped,
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, time::Duration};

    use super::*;
    use crate::random_key_line;

    #[tokio::test(start_paused = true)]
    async fn a_rotation_keeps_the_data_key_and_a_version_that_is_gone_is_named() {
        let dir = tempfile::tempdir().unwrap();
        let write = async |text: &str| {
            fs::write(dir.path().join("default"), text).unwrap();
            tokio::time::sleep(Duration::from_secs(1)).await;
        };
        let [old_line, new_line] = [(); 2].map(|()| random_key_line());
        write(&old_line).await;
        let keys = MasterKeys::new(Some(KeyFiles::open(dir.path()).unwrap()), None);
        let (key, old) = keys.new_data_key(&MasterKey::Default).await.unwrap();

        write(&(new_line.clone() + &old_line)).await;
        let new = keys.rewrap(&old).await.unwrap();
        assert_ne!(new.master, old.master);

        write(&new_line).await;
        assert_eq!(*keys.open(&new).await.unwrap().bytes, *key.bytes);
        let (_, version) = old.master.clone().unwrap();
        let why = format!("the master key default lacks its version {version}");
        assert_eq!(keys.open(&old).await.err(), Some(KeyError::Missing(why)));

        for at in 0..new.wrapped.len() {
            let mut damaged = new.clone();
            damaged.wrapped[at] ^= 1;
            assert!(keys.open(&damaged).await.is_err());
        }
    }
}
