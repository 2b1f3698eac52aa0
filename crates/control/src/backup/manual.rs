//! Backups on request. The caller stores one, and says so once it has read it back.

use reweave_catalog::{Batch, records::ManualBackup};
use serde::{Deserialize, Serialize};

use crate::{error::ControlError, state::StripeCache, term::Term};

const MAX_URL_BYTES: usize = 4096;

/// Says that a backup from the admin API has been stored whole.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Receipt {
    url: String,
    revision: u64,
}

impl Receipt {
    /// Comes with a backup, and gives a revision whose commits are all in it.
    pub const REVISION_HEADER: &str = "x-reweave-revision";

    pub fn new(url: &str, revision: u64) -> Self {
        let url = url.into();
        Self { url, revision }
    }

    pub(crate) async fn record(self, term: &Term, stripes: &StripeCache) -> Result<(), ControlError> {
        let Self { url, revision } = self;
        let catalog = term.catalog();
        if url.len() > MAX_URL_BYTES {
            return Err(ControlError::Invalid(format!(
                "a backup's URL has at most {MAX_URL_BYTES} bytes"
            )));
        }
        if revision > catalog.revision().await?.0 {
            return Err(ControlError::Invalid(format!(
                "this catalogue has not come to revision {revision}"
            )));
        }

        stripes.refresh().await?;
        let backup = ManualBackup {
            url,
            revision,
            last_stripe: stripes.known().last(),
        };
        term.commit(Batch::default().put(&(), &backup)).await.map(drop)
    }
}
