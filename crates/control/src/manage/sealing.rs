//! Keeps each access key's secret sealed under the coordinator's root secrets, and under no others. It also removes
//! the old pairs of rotated keys, once their overlap has ended.
//!
//! Adding a copy is always safe. The clear secret, or a copy under another root secret, is taken away only once every
//! node holds one of the coordinator's. So a coordinator that was given a wrong one destroys nothing.

use std::sync::Arc;

use futures::TryStreamExt;
use parking_lot::Mutex;
use reweave_catalog::{
    Batch, Found, Keyring, Span,
    records::{Format, Sealed, StoredKey, StoredSecret, Time},
};
use reweave_datapath::Program;
use reweave_types::ClusterId;
use serde::{Deserialize, Serialize};

use super::{keys::Keys, programs::Programs};
use crate::{error::ControlError, state::readable, term::Term};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct KeyStatus {
    /// Keys that none of the coordinator's root secrets opens.
    pub locked: u64,
    /// Keys that are still in the clear, or still open under another root secret.
    pub exposed: u64,
    /// A sentence for each node that keeps them so.
    pub waits_for: Vec<String>,
}

pub(crate) struct Sealer {
    term: Term,
    keys: Arc<Keys>,
    programs: Arc<Programs>,
    status: Mutex<KeyStatus>,
}

/// What one key's secret may become.
struct Resealed {
    /// Whoever could open it still can.
    widened: StoredSecret,
    /// Only the coordinator's secrets open it.
    finished: StoredSecret,
}

impl Sealer {
    pub(crate) fn new(term: &Term, keys: &Arc<Keys>, programs: &Arc<Programs>) -> Self {
        Self {
            term: term.clone(),
            keys: keys.clone(),
            programs: programs.clone(),
            status: Mutex::default(),
        }
    }

    pub(crate) fn status(&self) -> KeyStatus {
        self.status.lock().clone()
    }

    pub(crate) async fn reseal_all(&self) -> Result<(), ControlError> {
        let Some((keyring, cluster)) = self.keys.sealing().await? else {
            return Ok(());
        };
        let mut status = KeyStatus::default();
        let mut obstacles = None;
        let mut failure = None;

        let mut keys = readable(self.term.catalog().scan::<StoredKey>(Span::all::<StoredKey>().narrow()));
        while let Some(key) = keys.try_next().await? {
            if key.has_expired(Time::now()) {
                failure = failure.or(self.term.commit(Batch::default().remove(&key)).await.err());
                continue;
            }
            let Some(Resealed { widened, finished }) = reseal(&keyring, cluster, &key) else {
                status.locked += 1;
                continue;
            };

            if widened != finished && obstacles.is_none() {
                obstacles = Some(self.obstacles(&keyring).await?);
            }
            let may_finish = widened == finished || obstacles.as_ref().is_some_and(Vec::is_empty);
            let secret = if may_finish { finished } else { widened };
            let is_stored = if secret == key.secret {
                true
            } else if failure.as_ref().is_some_and(ControlError::stops_everything) {
                false
            } else {
                self.store(&key, secret).await.unwrap_or_else(|error| {
                    failure = Some(error);
                    false
                })
            };
            if !(may_finish && is_stored) {
                status.exposed += 1;
            }
        }

        status.waits_for = obstacles.unwrap_or_default();
        *self.status.lock() = status;
        failure.map_or(Ok(()), Err)
    }

    async fn obstacles(&self, keyring: &Keyring) -> Result<Vec<String>, ControlError> {
        let ours = keyring.fingerprints();
        let flaw = |program: &Program| {
            if program.format < Format::V2 as u8 {
                return Some("runs an older Reweave");
            }
            let theirs = &program.fingerprints;
            let differs = !theirs.is_empty() && !theirs.iter().any(|one| ours.contains(one));
            differs.then_some("has another root secret")
        };
        Ok(self.programs.survey(flaw).await?.obstacles)
    }

    /// False if the key has changed meanwhile, which leaves it to the next pass.
    async fn store(&self, key: &Found<StoredKey>, secret: StoredSecret) -> Result<bool, ControlError> {
        let changed = StoredKey {
            secret,
            ..key.record.clone()
        };
        let committed = self.term.commit(Batch::default().replace(key, &changed)).await?;
        Ok(committed.is_some())
    }
}

/// `None` if the keyring does not open it.
fn reseal(keyring: &Keyring, cluster: ClusterId, key: &Found<StoredKey>) -> Option<Resealed> {
    let secret = keyring.open(&key.key, &key.secret)?;
    let mut sealed = match &key.secret {
        StoredSecret::Clear(_) => Sealed::new(cluster),
        StoredSecret::Sealed(sealed) => sealed.clone(),
    };
    keyring.seal(&key.key, &secret, &mut sealed);
    let widened = match &key.secret {
        StoredSecret::Clear(_) => key.secret.clone(),
        StoredSecret::Sealed(_) => StoredSecret::Sealed(sealed.clone()),
    };

    keyring.drop_others(&key.key, &mut sealed);
    Some(Resealed {
        widened,
        finished: StoredSecret::Sealed(sealed),
    })
}
