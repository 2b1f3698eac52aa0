//! Holds buckets to their quotas.
//!
//! The coordinator publishes what each such bucket holds. To that a gateway adds its own uploads: those under way, and
//! those that it has committed since. It cannot see other gateways', which is how a quota can be overshot.

use std::{collections::BTreeMap, num::NonZeroUsize, sync::Arc, time::Duration};

use http::StatusCode;
use lru::LruCache;
use parking_lot::Mutex;
use reweave_catalog::{
    Catalog, Found, Revision,
    records::{StoredBucket, UsedBytes},
};
use reweave_datapath::Gateway;
use reweave_types::{BucketId, Size};
use s3s::S3Result;
use tokio::time::Instant;

use crate::error::{OrS3, custom};

const READ_EVERY: Duration = Duration::from_secs(1);
const KEPT: NonZeroUsize = NonZeroUsize::new(4096).expect("it is not 0");
/// While nothing is published, the oldest commits past this many are counted as one.
const MAX_COMMITS: usize = 4096;

pub(crate) struct Quotas {
    catalog: Catalog,
    gateway: Gateway,
    accounts: Mutex<LruCache<AccountKey, Arc<Mutex<Account>>>>,
}

/// With the gateway's restarts, since revisions cannot be compared across one.
type AccountKey = (u64, BucketId);

#[derive(Default)]
struct Account {
    published: u64,
    published_at: Option<Revision>,
    read: Option<Instant>,
    under_way: u64,
    committed: BTreeMap<Revision, u64>,
    committed_bytes: u64,
}

/// One request's bytes. They are given back when this is dropped, unless they have been committed.
#[derive(Default)]
pub(crate) struct Charge(Mutex<Held>);

#[derive(Default)]
struct Held {
    /// `None` for a request that stores nothing.
    wanted: Option<u64>,
    taken: u64,
    account: Option<Arc<Mutex<Account>>>,
}

impl Quotas {
    pub(crate) fn new(catalog: &Catalog, gateway: &Gateway) -> Self {
        Self {
            catalog: catalog.clone(),
            gateway: gateway.clone(),
            accounts: Mutex::new(LruCache::new(KEPT)),
        }
    }

    /// Raises the charge to `bytes` in all, if the bucket has room for them.
    pub(crate) async fn charge(&self, charge: &Charge, bucket: &Found<StoredBucket>, bytes: u64) -> S3Result<()> {
        charge.0.lock().wanted = Some(bytes);
        let Some(quota) = bucket.quota else { return Ok(()) };
        let key = (self.gateway.restarts(), bucket.id);
        let account = self.accounts.lock().get_or_insert(key, Arc::default).clone();

        let is_fresh = account.lock().read.is_some_and(|read| read.elapsed() < READ_EVERY);
        if is_fresh && charge.take(&account, quota).is_ok() {
            return Ok(());
        }
        // No refusal rests on an old count.
        let published = self.catalog.get::<UsedBytes>(&bucket.id).await.s3()?;
        account.lock().note(published, bucket.revision);
        charge.take(&account, quota).map_err(|used| {
            let why = format!(
                "The bucket has a quota of {}, of which {} is used, with old versions and unfinished uploads. {} more do not fit.",
                Size(quota),
                Size(used),
                Size(bytes)
            );
            custom("QuotaExceeded", StatusCode::FORBIDDEN, why)
        })
    }

    /// For a bucket that has changed during the request, and may have got a quota.
    pub(crate) async fn charge_again(&self, charge: &Charge, bucket: &Found<StoredBucket>) -> S3Result<()> {
        let uncharged = {
            let held = charge.0.lock();
            held.wanted.filter(|_| held.account.is_none())
        };
        match uncharged {
            Some(bytes) => self.charge(charge, bucket, bytes).await,
            None => Ok(()),
        }
    }
}

impl Account {
    fn note(&mut self, published: Option<Found<UsedBytes>>, bucket: Revision) {
        self.read = Some(Instant::now());
        let Some(used) = published.filter(|used| Some(used.revision) >= self.published_at) else {
            return;
        };
        self.published = used.bytes;
        self.published_at = Some(used.revision);
        let first_uncounted = bucket.0.saturating_add(used.revisions_after_bucket).saturating_add(1);
        self.committed = self.committed.split_off(&Revision(first_uncounted).min(used.revision));
        self.committed_bytes = self.committed.values().sum();
    }

    fn used(&self) -> u64 {
        self.published.saturating_add(self.committed_bytes + self.under_way)
    }

    fn commit(&mut self, revision: Revision, mut bytes: u64) {
        self.committed_bytes += bytes;
        if self.committed.len() == MAX_COMMITS {
            bytes += self.committed.pop_first().map_or(0, |(_, oldest)| oldest);
        }
        *self.committed.entry(revision).or_default() += bytes;
    }
}

impl Charge {
    /// If there is no room, it says what others have used.
    fn take(&self, account: &Arc<Mutex<Account>>, quota: u64) -> Result<(), u64> {
        let mut held = self.0.lock();
        held.give_back();
        let wanted = held.wanted.unwrap_or(0);
        let mut locked = account.lock();
        if locked.used().saturating_add(wanted) > quota {
            return Err(locked.used());
        }
        locked.under_way += wanted;
        held.taken = wanted;
        held.account = Some(account.clone());
        Ok(())
    }

    pub(crate) fn committed(&self, revision: Revision) {
        let mut held = self.0.lock();
        if let Some(account) = &held.account {
            account.lock().commit(revision, held.taken);
        }
        held.give_back();
    }
}

impl Held {
    fn give_back(&mut self) {
        if let Some(account) = self.account.take() {
            account.lock().under_way -= std::mem::take(&mut self.taken);
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.give_back();
    }
}
