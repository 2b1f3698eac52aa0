//! What a quorum of etcd says about its members.

use std::time::Duration;

use reweave_catalog::{Etcd, EtcdMember};
use tokio::time::timeout;

const TIMEOUT: Duration = Duration::from_secs(6);

#[derive(Clone)]
pub(crate) struct Quorum {
    pub(crate) members: Vec<EtcdMember>,
    /// For each slot.
    pub(crate) answering: Vec<bool>,
    /// Some member is over its quota.
    pub(crate) full: bool,
}

impl Quorum {
    /// `None` if no quorum answers.
    pub(super) async fn read(etcd: &Etcd) -> Option<Self> {
        let answering: Vec<_> = etcd.statuses().await.iter().map(Option::is_some).collect();
        if !answering.contains(&true) {
            return None;
        }
        let ask = async { tokio::try_join!(etcd.members(), etcd.full_members()) };
        let Ok(Ok((members, full_members))) = timeout(TIMEOUT, ask).await else {
            return None;
        };
        Some(Self {
            members,
            answering,
            full: !full_members.is_empty(),
        })
    }
}
