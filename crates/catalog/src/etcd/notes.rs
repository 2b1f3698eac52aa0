//! What is kept in etcd about etcd itself, in a key space that no read, backup or feed of the catalogue sees.

use prost::Message;

use super::{
    errors::Repeat,
    store::Etcd,
    wire::{RangeRequest, Write},
};
use crate::CatalogError;

const BALLAST: &[u8] = b"ballast";
const BALLAST_PIECE_BYTES: u64 = 64 << 10;

#[derive(Clone, Message)]
struct DeleteRangeRequest {
    #[prost(bytes, tag = "1")]
    key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    range_end: Vec<u8>,
}

impl Etcd {
    pub(super) async fn has_note(&self, name: &[u8]) -> Result<bool, CatalogError> {
        let reply = self.call_range(RangeRequest::of_key(self.notes.key(name))).await?;
        Ok(!reply.kvs.is_empty())
    }

    pub(super) async fn put_note(&self, name: &[u8], value: Vec<u8>) -> Result<(), CatalogError> {
        let key = self.notes.key(name);
        self.client
            .call("/etcdserverpb.KV/Put", Write { key, value }, Repeat::Safe)
            .await
    }

    /// Deletes those whose names are `prefix` and then any text.
    pub(super) async fn delete_notes(&self, prefix: &[u8]) -> Result<(), CatalogError> {
        let request = DeleteRangeRequest {
            key: self.notes.key(prefix),
            range_end: [&self.notes.0, prefix, &[0xff]].concat(),
        };
        self.client
            .call("/etcdserverpb.KV/DeleteRange", request, Repeat::Safe)
            .await
    }

    /// Takes up room that can be given back even when all else is live, unless that is done already.
    pub async fn lay_ballast(&self, bytes: u64) -> Result<(), CatalogError> {
        if self.has_note(BALLAST).await? {
            return Ok(());
        }
        for start in (0..bytes).step_by(BALLAST_PIECE_BYTES as usize) {
            let name = [BALLAST, format!("/{start}").as_bytes()].concat();
            let len = BALLAST_PIECE_BYTES.min(bytes - start);
            self.put_note(&name, vec![0; len as usize]).await?;
        }
        // Last, so that after a crash the pieces are written again.
        self.put_note(BALLAST, Vec::new()).await
    }

    /// It works while the alarm is up.
    pub async fn drop_ballast(&self) -> Result<(), CatalogError> {
        self.delete_notes(BALLAST).await
    }
}
