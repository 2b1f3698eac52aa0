//! A group of batches as one transaction, with each rider in a nested one.

use super::{
    errors::Repeat,
    store::{Etcd, has_fence},
    wire::{Operation, RequestOp, ResponseOp, TxnRequest, TxnResponse},
};
use crate::{Batch, CatalogError, Group, GroupCommit, Read, Revision, Ride, Rider};

const MAX_OPERATIONS: usize = 128;
/// The note that a group puts when only its riders would put anything.
const QUOTA_NOTE: &[u8] = b"quota";

impl Etcd {
    pub(super) async fn transact(&self, group: Group) -> Result<Option<GroupCommit>, CatalogError> {
        let Group { lead, riders } = group;
        let count = riders.len();
        // Not every etcd holds nested puts to its quota.
        let hides_puts = !lead.has_puts() && riders.iter().any(|rider| rider.batch.has_puts());
        let mut request = self.transaction(lead);
        if hides_puts {
            request.success.push(self.notes.write(QUOTA_NOTE, Some(Vec::new())));
        }
        request
            .success
            .extend(riders.into_iter().map(|rider| self.nested(rider)));

        // Sent twice, a batch that had succeeded would fail its own checks, and the caller would take it for lost.
        let reply: TxnResponse = self
            .client
            .call("/etcdserverpb.KV/Txn", request, Repeat::Unsafe)
            .await?;
        if !reply.succeeded {
            return Ok(None);
        }
        let nested = reply.responses.into_iter().filter_map(|response| response.txn);
        let rides: Vec<Ride> = nested.map(|reply| self.ride(reply)).collect();
        if rides.len() != count {
            return Err(CatalogError::Unavailable(
                "etcd did not answer for each part of a commit".into(),
            ));
        }
        let revision = Revision(reply.header.revision as u64);
        Ok(Some(GroupCommit { revision, rides }))
    }

    /// The batch, with as many of its keys' fences as there is room for.
    fn transaction(&self, batch: Batch) -> TxnRequest {
        let compare = batch.checks.iter().filter_map(|check| self.entries.compare(check));
        let compare = compare.collect();

        let room = MAX_OPERATIONS - batch.writes.len();
        let mut success = Vec::new();
        for (key, value) in batch.writes.iter().filter(|(key, _)| has_fence(key)).take(room) {
            let fence = value.as_ref().map(|_| Vec::new());
            success.push(self.fences.write(key, fence));
        }
        for (key, value) in batch.writes {
            success.push(self.entries.write(&key, value));
        }
        TxnRequest {
            compare,
            success,
            failure: Vec::new(),
        }
    }

    /// Each way in which the rider can be refused ends in a read of its key.
    fn nested(&self, rider: Rider) -> RequestOp {
        let read = RequestOp::from(Operation::Range(self.entries.range(&Read::key(&rider.key))));
        let mut request = self.transaction(rider.batch);
        let is_old = rider.newest.map(|newest| self.entries.is_not_after(&rider.key, newest));
        request.compare.extend(is_old);
        request.failure.push(read.clone());
        let checked = Operation::Txn(request);
        if rider.floor.is_empty() {
            return checked.into();
        }
        let guarded = Operation::Txn(TxnRequest {
            compare: vec![self.entries.value_is_before(&rider.key, rider.floor)],
            success: vec![read],
            failure: vec![checked.into()],
        });
        guarded.into()
    }

    fn ride(&self, mut reply: TxnResponse) -> Ride {
        match reply.responses.pop() {
            Some(ResponseOp { range: Some(read), .. }) => Ride::Refused(self.entries.entries(read).pop()),
            Some(ResponseOp { txn: Some(inner), .. }) => self.ride(inner),
            _ => Ride::Committed,
        }
    }
}
