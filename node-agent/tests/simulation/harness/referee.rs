//! Checks the invariants at each commit. A later scrub or repair could hide that one was broken.

use std::collections::BTreeMap;

use reweave_catalog::{
    Batch, Entry, Found, Revision, Span, Table,
    records::{Body, Cluster, Move, StoredObject, Stripe},
};
use reweave_types::{ClusterId, StripeId};
use reweave_volume::{BLOCK, Column, Digest};

use super::disk::{
    SimDisk,
    names::{file_name, stripe_of},
};

#[derive(Default)]
pub(crate) struct Referee {
    pub(crate) disks: Vec<SimDisk>,
    leader: String,
}

type Entries = BTreeMap<Vec<u8>, Entry>;

fn file_names(stripe: &Found<Stripe>) -> impl Iterator<Item = String> {
    (0..stripe.chunks.len()).map(|index| file_name(stripe.chunk_id(stripe.key, index)))
}

fn find_stripe(entries: &Entries, id: StripeId) -> Option<Found<Stripe>> {
    let key = [&[Table::Stripe as u8][..], &id.0.to_be_bytes()].concat();
    entries.get(&key).map(|entry| entry.clone().try_into().unwrap())
}

fn cluster_id(entries: &Entries) -> ClusterId {
    let entry = entries[&vec![Table::Cluster as u8]].clone();
    Found::<Cluster>::try_from(entry).unwrap().id
}

/// No small object may be left in a stripe that is removed.
fn check_unused(entries: &Entries, stripe_key: &[u8]) {
    let objects = Span::all::<StoredObject>();
    for entry in entries.range(objects.start..objects.end).map(|(_, entry)| entry) {
        if let Ok(object) = Found::<StoredObject>::try_from(entry.clone())
            && let Body::Inline(extent) = object.body
        {
            assert_ne!(
                Span::under::<Stripe>(&extent.stripe).start,
                stripe_key,
                "{} lost its stripe",
                object.name()
            );
        }
    }
}

impl Referee {
    /// `batch`, from the process `sender`, is about to be applied.
    pub(crate) fn check(&mut self, entries: &Entries, sender: &str, batch: &Batch) {
        self.check_deletions(entries);
        for (key, value) in &batch.writes {
            let is_in = |table: Table| key[0] == table as u8;
            if is_in(Table::Leader) {
                self.leader = sender.into();
            }

            // Like any gateway, an old coordinator may still fill a stripe of its own, report damage and thaw a store.
            let harmless = is_in(Table::Stripe)
                || is_in(Table::NextStripe)
                || is_in(Table::Damage)
                || Span::all::<Move>().contains(key);
            // A store that is still being filled has only a copy of the leader's record.
            let is_cluster = entries.contains_key(&vec![Table::Cluster as u8]);
            let stale = is_cluster && sender.starts_with("coordinator") && sender != self.leader;
            assert!(harmless || !stale, "{sender} wrote after {} took over", self.leader);

            if is_in(Table::Stripe) && value.is_none() {
                check_unused(entries, key);
            }
            if is_in(Table::Stripe)
                && let Some(value) = value
            {
                let entry = Entry {
                    key: key.clone(),
                    value: value.clone(),
                    revision: Revision(0),
                };
                self.check_files(entries, &entry.try_into().unwrap());
            }
        }
    }

    fn check_deletions(&self, entries: &Entries) {
        for name in self.disks.iter().flat_map(SimDisk::take_removed) {
            let stripe = find_stripe(entries, stripe_of(&name));
            let in_use = stripe.is_some_and(|stripe| file_names(&stripe).any(|live| live == name));
            assert!(!in_use, "{name} was deleted while in use");
        }
    }

    /// What a commit newly vouches for must be synced, and be what was first written.
    fn check_files(&self, entries: &Entries, new: &Found<Stripe>) {
        let Some(old) = find_stripe(entries, new.key) else {
            return;
        };
        let cluster = cluster_id(entries);
        for (index, name) in file_names(new).enumerate() {
            let newly_vouched = new.blocks > old.blocks || new.chunks[index].copy != old.chunks[index].copy;
            if !newly_vouched {
                continue;
            }
            let Some(bytes) = self.disks.iter().find_map(|disk| disk.synced_if_intact(&name)) else {
                continue;
            };

            let mut digest = Digest::default();
            for part in 0..new.code.symbols() {
                let start = (1 + part * new.capacity as usize) * BLOCK;
                let end = start + new.blocks as usize * BLOCK;
                let Some(blocks) = bytes.get(start..end) else {
                    panic!("{name} was committed before it was synced");
                };
                let column = Column::new(cluster, new.key, index as u8, part as u8);
                digest += column.verify(0, blocks).unwrap();
            }
            assert_eq!(
                digest.0, new.chunks[index].digest,
                "{name} was committed with wrong bytes"
            );
        }
    }
}
