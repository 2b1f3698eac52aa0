//! Fills a catalogue from a backup.

use reweave_catalog::{
    Catalog, Span,
    records::{Cluster, Hold, Node, Origin},
};
use reweave_types::RootKey;
use tokio::io::AsyncRead;

use super::format::{KeyValue, Reader};
use crate::{error::ControlError, refill::Refill};

/// Whether a restore would overwrite nothing of worth.
pub async fn is_vacant(catalog: &Catalog) -> Result<bool, ControlError> {
    if catalog.get::<Cluster>(&()).await?.is_none() {
        return Ok(true);
    }
    let first_node = catalog.page::<Node>(&Span::all::<Node>(), 1).await?;
    Ok(first_node.is_empty())
}

/// Fills a catalogue that no node has joined. A restore that is cut short can be run again.
pub(super) async fn restore(
    catalog: &Catalog,
    from: impl AsyncRead + Unpin,
    root: &RootKey,
) -> Result<u64, ControlError> {
    let cluster = catalog.get::<Cluster>(&()).await?;
    if !is_vacant(catalog).await? {
        return Err(ControlError::Invalid(
            "this catalogue holds a cluster; restore into an empty one".into(),
        ));
    }
    let mut backup = Reader::start(from, root).await?;

    let mut refill = Refill::begin(catalog, cluster.map(|cluster| cluster.revision)).await?;
    while let Some(page) = backup.next().await? {
        let writes = page.into_iter().map(|KeyValue { key, value }| (key, Some(value)));
        refill.write(writes).await?;
    }
    let hold = Hold::new("the catalogue was restored from a backup");
    refill.finish(Origin { reached: None }, Some(hold)).await?;
    Ok(backup.records)
}

/// For the fuzzer, whose backups are in no file.
#[cfg(feature = "fuzzing")]
pub async fn restore_bytes(catalog: &Catalog, backup: &[u8], root: &RootKey) -> Result<u64, ControlError> {
    restore(catalog, backup, root).await
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;
    use reweave_catalog::{
        Batch, Embedded,
        records::{Garbage, NextStripe},
    };
    use reweave_types::{BlobId, StripeId};

    use super::{super::format::write, *};
    use crate::refill::STRIPE_GAP;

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
