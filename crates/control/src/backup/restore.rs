//! Fills a catalogue from a backup.

use reweave_catalog::{
    Batch, Catalog, CatalogError, Entry, Found, MAX_BATCH, Revision, Span, Table,
    records::{Cluster, Kept, NextStripe, Node, Stripe},
};
use reweave_types::{RootKey, StripeId};
use tokio::{io::AsyncRead, sync::mpsc};

use super::format::{KeyValue, Reader};
use crate::error::ControlError;

/// Stripes made after the backup, or after an earlier restore of it, are still on the volumes. So that their numbers
/// are not used again, numbering jumps by a random multiple of this.
const STRIPE_GAP: u64 = 1 << 32;

/// Whether a restore would overwrite nothing of worth.
pub async fn is_vacant(catalog: &Catalog) -> Result<bool, ControlError> {
    if catalog.get::<Cluster>(&()).await?.is_none() {
        return Ok(true);
    }
    let first_node = catalog.page::<Node>(&Span::all::<Node>(), 1).await?;
    Ok(first_node.is_empty())
}

/// Fills a catalogue that no node has joined. The cluster's record goes in last, so a restore that is cut short is
/// not taken for a cluster, and can be run again.
pub(super) async fn restore(
    catalog: &Catalog,
    from: impl AsyncRead + Unpin,
    root: &RootKey,
) -> Result<u64, ControlError> {
    if !is_vacant(catalog).await? {
        return Err(ControlError::Invalid(
            "this catalogue holds a cluster; restore into an empty one".into(),
        ));
    }
    let mut backup = Reader::start(from, root).await?;
    // A catalogue that a cut-off restore has left with nodes must not look like a cluster.
    catalog.commit(Batch::default().delete::<Cluster>(&())).await?;
    clear(catalog).await?;

    let mut last = Batch::default();
    let mut next_stripe = StripeId(0);
    while let Some(page) = backup.next().await? {
        let mut batch = Batch::default();
        for KeyValue { key, value } in page {
            let entry = || Entry {
                key: key.clone(),
                value: value.clone(),
                revision: Revision(0),
            };
            let is_in = |table: Table| key.first() == Some(&(table as u8));
            if is_in(Table::NextStripe) {
                NextStripe(next_stripe) = Found::<NextStripe>::try_from(entry())?.record;
            } else if is_in(Table::Cluster) {
                last.writes.push((key, Some(value)));
            } else if is_in(Table::LastBackup) || is_in(Table::Leader) {
                // Their revisions mean nothing here.
            } else if is_in(Table::Stripe) {
                let stripe = Found::<Stripe>::try_from(entry())?;
                // An empty stripe is left out: it may have been filled since, and its record would have it deleted.
                if stripe.blocks > 0 {
                    batch.writes.push((key, Some(value)));
                }
                if stripe.writer.is_some() {
                    keep_files(catalog, &stripe).await?;
                }
            } else {
                batch.writes.push((key, Some(value)));
            }
        }
        catalog.commit(batch).await?;
    }

    let gap = STRIPE_GAP * (1 + reweave_types::random::<u64>() % (1 << 18));
    let next_stripe = NextStripe(StripeId(next_stripe.0.saturating_add(gap)));
    catalog.commit(last.put(&(), &next_stripe)).await?;
    Ok(backup.records)
}

/// The files of a stripe that was open may hold later rows, which a newer backup names.
async fn keep_files(catalog: &Catalog, stripe: &Found<Stripe>) -> Result<(), CatalogError> {
    let mut batch = Batch::default();
    for file in stripe.files(stripe.key) {
        batch = batch.put(&file, &Kept);
    }
    catalog.commit(batch).await.map(drop)
}

/// What an unfinished restore of another backup left could mark this one's blobs as garbage.
async fn clear(catalog: &Catalog) -> Result<(), CatalogError> {
    let (sender, mut dumped) = mpsc::channel::<Vec<Entry>>(2);
    let delete = async move {
        while let Some(page) = dumped.recv().await {
            for entries in page.chunks(MAX_BATCH) {
                let writes = entries.iter().map(|entry| (entry.key.clone(), None)).collect();
                let checks = Vec::new();
                catalog.commit(Batch { checks, writes }).await?;
            }
        }
        Ok(())
    };
    tokio::try_join!(catalog.dump(sender), delete).map(drop)
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;
    use reweave_catalog::{Embedded, records::Garbage};
    use reweave_types::BlobId;

    use super::{super::format::write, *};

    #[tokio::test]
    async fn a_restore_keeps_no_leftovers_and_numbers_its_stripes_afresh() {
        let source = Catalog::new(Embedded::in_memory().unwrap());
        let target = Catalog::new(Embedded::in_memory().unwrap());
        let root = RootKey::random();
        let numbering = Batch::default().put(&(), &NextStripe(StripeId(7)));
        source.commit(numbering).await.unwrap();
        let backup: Vec<u8> = write(source, &root).unwrap().try_concat().await.unwrap();

        reweave_types::seed_thread(1);
        let mut numbers = Vec::new();
        for _ in 0..2 {
            let leftover = Batch::default().discard(Garbage::Blob(BlobId(1)));
            target.commit(leftover).await.unwrap();
            assert_eq!(restore(&target, &backup[..], &root).await.unwrap(), 1);
            assert!(target.all::<Garbage>().await.unwrap().is_empty());
            let NextStripe(StripeId(number)) = target.get::<NextStripe>(&()).await.unwrap().unwrap().record;
            numbers.push(number);
        }
        assert!(numbers[0].min(numbers[1]) > STRIPE_GAP);
        assert!(numbers[0].abs_diff(numbers[1]) >= STRIPE_GAP);
    }
}
