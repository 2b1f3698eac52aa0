//! Membership and maintenance, for whoever runs the etcd cluster.

use std::time::Duration;

use futures::future::join_all;
use prost::Message;

use super::{errors::Repeat, store::Etcd};
use crate::{CatalogError, Revision, Store};

pub(super) const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
const CHORE_TIMEOUT: Duration = Duration::from_secs(600);
/// etcd gathers writes for 100 ms before they go to its file.
const BACKEND_COMMIT: Duration = Duration::from_millis(120);
const NO_SPACE: i32 = 1;
const DEACTIVATE: i32 = 2;

#[derive(Clone, PartialEq, Message)]
pub struct EtcdMember {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    /// Empty until it has started for the first time.
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(string, repeated, tag = "3")]
    pub peer_urls: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct EtcdStatus {
    /// The size of its database file, which counts against the quota.
    #[prost(uint64, tag = "3")]
    pub file_bytes: u64,
    #[prost(uint64, tag = "9")]
    pub used_bytes: u64,
}

#[derive(Clone, Message)]
struct MemberList {
    #[prost(message, repeated, tag = "2")]
    members: Vec<EtcdMember>,
}

#[derive(Clone, Message)]
struct Alarm {
    #[prost(uint64, tag = "1")]
    member: u64,
    #[prost(int32, tag = "2")]
    kind: i32,
}

#[derive(Clone, Message)]
struct AlarmList {
    #[prost(message, repeated, tag = "2")]
    alarms: Vec<Alarm>,
}

#[derive(Clone, Message)]
struct AlarmRequest {
    #[prost(int32, tag = "1")]
    action: i32,
    #[prost(uint64, tag = "2")]
    member: u64,
    #[prost(int32, tag = "3")]
    kind: i32,
}

#[derive(Clone, Message)]
struct CompactRequest {
    #[prost(uint64, tag = "1")]
    revision: u64,
    #[prost(bool, tag = "2")]
    physical: bool,
}

// A request with one field, numbered 1, is written as that field's bare type: prost encodes those alike.
impl Etcd {
    /// How many revisions [`Etcd::settle`] takes.
    pub const SETTLING_WRITES: u64 = 2;

    /// As a quorum has them now.
    pub async fn members(&self) -> Result<Vec<EtcdMember>, CatalogError> {
        let linearizable = true;
        let list: MemberList = self
            .client
            .call("/etcdserverpb.Cluster/MemberList", linearizable, Repeat::Safe)
            .await?;
        Ok(list.members)
    }

    pub async fn add_member(&self, peer_url: String) -> Result<(), CatalogError> {
        self.client
            .call("/etcdserverpb.Cluster/MemberAdd", peer_url, Repeat::Unsafe)
            .await
    }

    pub async fn remove_member(&self, id: u64) -> Result<(), CatalogError> {
        self.client
            .call("/etcdserverpb.Cluster/MemberRemove", id, Repeat::Unsafe)
            .await
    }

    /// For each member in the address, its status if it answers and has a leader.
    pub async fn statuses(&self) -> Vec<Option<EtcdStatus>> {
        let members = self.client.members.iter();
        let calls = members.map(|member| member.call("/etcdserverpb.Maintenance/Status", (), STATUS_TIMEOUT));
        join_all(calls).await.into_iter().map(Result::ok).collect()
    }

    /// Shrinks the file of the member at this place in the address. It serves nothing meanwhile.
    pub async fn defragment(&self, place: usize) -> Result<(), CatalogError> {
        let Some(member) = self.client.members.get(place) else {
            return Err(CatalogError::Refused("no such member".into()));
        };
        member
            .call("/etcdserverpb.Maintenance/Defragment", (), CHORE_TIMEOUT)
            .await
            .map_err(|error| CatalogError::Unavailable(error.message().into()))
    }

    /// Forgets every revision but the latest. A backup that is under way fails.
    pub async fn compact(&self) -> Result<(), CatalogError> {
        self.compact_to(self.revision().await?).await.map(drop)
    }

    /// Forgets the revisions before this one, and waits until a member has freed them. False if that had been done.
    pub async fn compact_to(&self, revision: Revision) -> Result<bool, CatalogError> {
        let statuses = self.statuses().await;
        let place = statuses.iter().position(Option::is_some).unwrap_or(0);
        let request = CompactRequest {
            revision: revision.0,
            physical: true,
        };
        let call = self.client.members[place].call("/etcdserverpb.KV/Compact", request, CHORE_TIMEOUT);
        match call.await {
            Ok(()) => Ok(true),
            Err(error) if error.is_compacted() => Ok(false),
            Err(error) => Err(CatalogError::Unavailable(error.message().into())),
        }
    }

    /// The oldest revision that a dump through this client still reads.
    pub fn oldest_dump(&self) -> Option<Revision> {
        self.dumps.oldest()
    }

    /// Has etcd count the pages that a compaction has freed, which it does only as later writes reach its file.
    pub async fn settle(&self) -> Result<(), CatalogError> {
        for _ in 0..Self::SETTLING_WRITES {
            self.put_note(b"settle", Vec::new()).await?;
            tokio::time::sleep(BACKEND_COMMIT).await;
        }
        Ok(())
    }

    /// The members that have reached the quota. While there is one, nothing can be written.
    pub async fn full_members(&self) -> Result<Vec<u64>, CatalogError> {
        let request = AlarmRequest {
            kind: NO_SPACE,
            ..AlarmRequest::default()
        };
        let list: AlarmList = self
            .client
            .call("/etcdserverpb.Maintenance/Alarm", request, Repeat::Safe)
            .await?;
        let full = list.alarms.iter().filter(|alarm| alarm.kind == NO_SPACE);
        Ok(full.map(|alarm| alarm.member).collect())
    }

    pub async fn allow_writes(&self, member: u64) -> Result<(), CatalogError> {
        let request = AlarmRequest {
            action: DEACTIVATE,
            member,
            kind: NO_SPACE,
        };
        self.client
            .call("/etcdserverpb.Maintenance/Alarm", request, Repeat::Safe)
            .await
    }
}
