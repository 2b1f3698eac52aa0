//! How much of its quota etcd has used, and when that counts as full.
//!
//! The quota is for the file, but free pages in the file are used again. So fullness goes by the bytes in use.

use futures::future::join_all;
use prost::Message;
use reweave_types::Size;

use super::{
    errors::is_space_alarm,
    store::Etcd,
    upkeep::{EtcdStatus, STATUS_TIMEOUT},
};
use crate::{CatalogError, Room};

/// More than etcd can take in a few seconds.
const LITTLE_BYTES: u64 = 64 << 20;
/// Stands while it is full, so that all processes agree between the two marks, whenever they started.
const FULL_NOTE: &[u8] = b"full";

/// As the members in the address report it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct EtcdUsage {
    /// For each member, its status if it answers and has a leader.
    pub members: Vec<Option<EtcdStatus>>,
    /// The least of any member. `None` if none has one, or tells it.
    pub quota_bytes: Option<u64>,
    /// Some member has reached its quota, so all refuse puts until the alarm is lifted.
    pub is_alarmed: bool,
}

#[derive(Clone, Message)]
struct StatusReply {
    #[prost(uint64, tag = "3")]
    file_bytes: u64,
    #[prost(string, repeated, tag = "8")]
    errors: Vec<String>,
    #[prost(uint64, tag = "9")]
    used_bytes: u64,
    /// Negative for none, and 0 before etcd 3.6.
    #[prost(int64, tag = "12")]
    quota_bytes: i64,
}

impl EtcdUsage {
    /// From this share of the quota it is full.
    const FULL_PERCENT: u64 = 85;
    /// Under this share it has room again.
    pub const ROOM_PERCENT: u64 = 80;

    /// Of the fullest member.
    pub fn used_bytes(&self) -> u64 {
        let members = self.members.iter().flatten();
        members.map(|member| member.used_bytes).max().unwrap_or(0)
    }

    /// Of the largest file.
    pub fn file_bytes(&self) -> u64 {
        let members = self.members.iter().flatten();
        members.map(|member| member.file_bytes).max().unwrap_or(0)
    }

    fn is_half_empty(&self) -> bool {
        self.quota_bytes.is_some_and(|quota| self.used_bytes() < quota / 2)
    }

    fn room(&self, was_full: bool) -> Room {
        if self.is_alarmed {
            return Room::Full("etcd has reached its quota".into());
        }
        let Some(quota_bytes) = self.quota_bytes else {
            return Room::Plenty;
        };
        let percent = if was_full {
            Self::ROOM_PERCENT
        } else {
            Self::FULL_PERCENT
        };
        let used_bytes = self.used_bytes();
        match (quota_bytes / 100 * percent).saturating_sub(used_bytes) {
            0 => Room::Full(format!(
                "etcd uses {} of its quota of {}, and must get under {}%",
                Size(used_bytes),
                Size(quota_bytes),
                Self::ROOM_PERCENT
            )),
            1..LITTLE_BYTES => Room::Little,
            _ => Room::Plenty,
        }
    }
}

impl Etcd {
    pub async fn usage(&self) -> EtcdUsage {
        let members = &self.client.members;
        let calls = members
            .iter()
            .map(|member| member.call::<_, StatusReply>("/etcdserverpb.Maintenance/Status", (), STATUS_TIMEOUT));

        let mut usage = EtcdUsage::default();
        for (member, reply) in members.iter().zip(join_all(calls).await) {
            let Ok(reply) = reply else {
                usage.members.push(None);
                continue;
            };
            usage.members.push(Some(EtcdStatus {
                file_bytes: reply.file_bytes,
                used_bytes: reply.used_bytes,
            }));
            usage.is_alarmed |= reply.errors.iter().any(|error| is_space_alarm(error));
            let quota_bytes = match reply.quota_bytes {
                0 => member.quota_from_metrics().await,
                told => u64::try_from(told).ok(),
            };
            usage.quota_bytes = usage.quota_bytes.into_iter().chain(quota_bytes).min();
        }
        usage
    }

    /// What `usage` comes to. A change between full and not is noted in etcd.
    pub async fn room_with(&self, usage: &EtcdUsage) -> Result<Room, CatalogError> {
        if usage.members.iter().all(Option::is_none) {
            return Err(CatalogError::Unavailable("no member of etcd answers".into()));
        }
        if usage.is_alarmed {
            return Ok(usage.room(true));
        }
        // Every gateway asks each second, and far below the lower mark the note cannot matter.
        if usage.is_half_empty() {
            return Ok(usage.room(false));
        }
        let was_full = self.has_note(FULL_NOTE).await?;
        let room = usage.room(was_full);
        // The verdict holds even if the note fails, and the next look tries again.
        let _ = match (was_full, &room) {
            (false, Room::Full(_)) => self.put_note(FULL_NOTE, Vec::new()).await,
            (true, Room::Plenty | Room::Little) => self.delete_notes(FULL_NOTE).await,
            _ => Ok(()),
        };
        Ok(room)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    fn usage(used_percents: &[u64]) -> EtcdUsage {
        let member = |percent| EtcdStatus {
            file_bytes: GIB - 1,
            used_bytes: GIB / 100 * percent,
        };
        EtcdUsage {
            members: used_percents.iter().map(member).map(Some).chain([None]).collect(),
            quota_bytes: Some(GIB),
            is_alarmed: false,
        }
    }

    #[test]
    fn it_fills_at_one_mark_and_has_room_again_at_a_lower_one() {
        let mut is_full = false;
        let verdicts = [10, 84, 85, 84, 80, 79, 84].map(|percent| {
            is_full = usage(&[5, percent]).room(is_full).refusal().is_some();
            is_full
        });
        assert_eq!(verdicts, [false, false, true, true, true, false, false]);
        assert_eq!(usage(&[10]).room(false), Room::Plenty);
        assert_eq!(usage(&[84]).room(false), Room::Little);
    }

    #[test]
    fn with_no_quota_known_only_the_alarm_makes_it_full() {
        let mut usage = usage(&[99]);
        usage.quota_bytes = None;
        assert_eq!(usage.room(true), Room::Plenty);
        usage.is_alarmed = true;
        assert!(matches!(usage.room(false), Room::Full(_)));
    }
}
