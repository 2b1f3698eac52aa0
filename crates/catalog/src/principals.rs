//! Whether a bucket's policy names access keys in a way that will match them.

use std::collections::BTreeSet;

use reweave_policy::{AccessPolicy, Holder};

use crate::{Catalog, CatalogError, Read, records::StoredKey};

const READS_AT_ONCE: usize = 64;

/// Why the policy must be refused, if it has an id that a rotation gave. Only a key's first id stands for it, so a Deny
/// of a later one would deny nobody.
pub async fn misnamed_key(catalog: &Catalog, bucket: &str, policy: &str) -> Result<Option<String>, CatalogError> {
    let Ok(policy) = AccessPolicy::parse(policy, Holder::Bucket(bucket)) else {
        return Ok(None);
    };
    let ids = BTreeSet::from_iter(policy.key_ids().map(String::from));
    let reads = Vec::from_iter(ids.iter().map(Read::record::<StoredKey>));

    for some in reads.chunks(READS_AT_ONCE) {
        let mut answers = catalog.read(some).await?;
        for _ in some {
            if let Some(key) = answers.record::<StoredKey>()?
                && key.first_id() != key.key
            {
                let remedy = format!("name it by its ARN, or by its first id, {}", key.first_id());
                return Ok(Some(format!(
                    "{} is the id of a key that has been rotated; {remedy}",
                    key.key
                )));
            }
        }
    }
    Ok(None)
}
