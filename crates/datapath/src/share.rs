//! Gives a copy of a whole object a body of its own, which shares the source's bytes.

use std::{ops::Range, sync::Arc};

use reweave_catalog::{
    Batch, Catalog, Found, Read,
    records::{Body, Manifest, Part, Parts, StoredObject},
};
use reweave_types::UploadId;

use crate::{error::DataError, gateway::Gateway, read::Origin, write::Written};

/// Its records are discarded on drop, unless [`SharedBody::claim`] was committed.
pub struct SharedBody {
    pub body: Body,
    blob: Written,
    manifest: Batch,
}

impl SharedBody {
    /// What must be committed together with the record that has this body.
    pub fn claim(&self) -> Batch {
        self.blob.claim().and(self.manifest.clone())
    }

    /// Says that the claim was committed.
    pub fn claimed(self) {
        self.blob.claimed();
    }

    /// For a copy that is one run of bytes, whatever parts its source has.
    pub fn without_parts(self) -> Self {
        let Body::Joined(blob, _) = self.body else { return self };
        Self {
            body: Body::Blob(blob),
            blob: self.blob,
            manifest: Batch::default(),
        }
    }
}

impl Gateway {
    /// See [`Gateway::share`].
    pub async fn share_object(
        &self,
        source: &Found<StoredObject>,
        on_read: impl Fn(),
    ) -> Result<SharedBody, DataError> {
        let mut pages = read_manifest(&self.catalog(), source).await?;
        let blob = self.share(ranges(source, &pages), on_read).await?;

        let mut manifest = Batch::default();
        let body = match source.parts().cloned() {
            None if source.body == Body::Empty => Body::Empty,
            None => Body::Blob(blob.id),
            Some(parts) => {
                let id = UploadId::random();
                for (number, page) in (0..).zip(&mut pages) {
                    page.parts.iter_mut().for_each(|part| part.blob = blob.id);
                    manifest = manifest.put(&(id, number), page);
                }
                Body::Joined(blob.id, Parts { manifest: id, ..parts })
            }
        };
        Ok(SharedBody { body, blob, manifest })
    }
}

async fn read_manifest(catalog: &Catalog, object: &StoredObject) -> Result<Vec<Manifest>, DataError> {
    let Some(parts) = object.parts() else {
        return Ok(Vec::new());
    };
    let page = |(number, _)| Read::record::<Manifest>(&(parts.manifest, number));
    let reads = Vec::from_iter((0..=u16::MAX).zip(&parts.page_ends).map(page));
    let mut answers = catalog.read(&reads).await?;
    let next = |_| Ok(answers.record::<Manifest>()?.ok_or(DataError::Vanished)?.record);
    reads.iter().map(next).collect()
}

fn ranges(object: &Found<StoredObject>, manifest: &[Manifest]) -> Vec<(Origin, Range<u64>)> {
    let origin = match &object.body {
        Body::Blob(blob) | Body::Joined(blob, _) => Origin::Blob(*blob),
        Body::Inline(_) | Body::Empty | Body::Marker => Origin::Inline(Arc::new(object.clone())),
        Body::Parts(_) => {
            let parts = manifest.iter().flat_map(|page| &page.parts);
            let whole = |part: &Part| (Origin::Blob(part.blob), 0..object.stored_len(part.size));
            return parts.map(whole).collect();
        }
    };
    vec![(origin, 0..object.stored_size())]
}
