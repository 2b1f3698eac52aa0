//! Checks the invariants at each commit. A later scrub or repair could hide that one was broken.

use std::collections::BTreeMap;

use reweave_catalog::{
    Batch, Entry, Found, Revision, Table,
    records::{Cluster, Stripe},
};
use reweave_types::StripeId;
use reweave_volume::{BLOCK, Column, Digest};

use crate::disk::{SimDisk, file_name};

#[derive(Default)]
pub(crate) struct Referee {
    pub(crate) disks: Vec<SimDisk>,
    leader: String,
}

type Entries = BTreeMap<Vec<u8>, Entry>;

fn files(stripe: &Found<Stripe>) -> impl Iterator<Item = String> {
    (0..stripe.chunks.len()).map(|index| file_name(stripe.chunk_id(stripe.key, index)))
}

fn stripe(entries: &Entries, id: StripeId) -> Option<Found<Stripe>> {
    let key = [&[Table::Stripe as u8][..], &id.0.to_be_bytes()].concat();
    entries.get(&key).map(|entry| entry.clone().try_into().unwrap())
}

impl Referee {
    /// `batch`, from the process `sender`, is about to be applied.
    pub(crate) fn judge(&mut self, entries: &Entries, sender: &str, batch: &Batch) {
        for name in self.disks.iter().flat_map(SimDisk::take_removed) {
            let named = stripe(entries, StripeId(u64::from_str_radix(&name[..16], 16).unwrap()));
            assert!(
                !named.is_some_and(|stripe| files(&stripe).any(|live| live == name)),
                "{name} was deleted while in use"
            );
        }
        for (key, value) in &batch.writes {
            let is = |table: Table| key[0] == table as u8;
            self.leader = if is(Table::Leader) {
                sender.into()
            } else {
                std::mem::take(&mut self.leader)
            };
            // Like any gateway, an old coordinator may still fill a stripe of its own and report damage.
            let harmless = [Table::Stripe, Table::NextStripe, Table::Damage].into_iter().any(is);
            let stale = sender.starts_with("coordinator") && sender != self.leader;
            assert!(harmless || !stale, "{sender} wrote after {} took over", self.leader);
            if let Some(value) = value.clone().filter(|_| is(Table::Stripe)) {
                let new = Entry {
                    key: key.clone(),
                    value,
                    revision: Revision(0),
                }
                .try_into()
                .unwrap();
                self.check_files(entries, &new);
            }
        }
    }

    /// What a commit newly vouches for must be synced, and be what was first written.
    fn check_files(&self, entries: &Entries, new: &Found<Stripe>) {
        let Some(old) = stripe(entries, new.key) else { return };
        let cluster = Found::<Cluster>::try_from(entries[&vec![Table::Cluster as u8]].clone())
            .unwrap()
            .id;
        for (index, name) in files(new).enumerate() {
            let vouched = new.blocks > old.blocks || new.chunks[index].copy != old.chunks[index].copy;
            let Some(bytes) = self
                .disks
                .iter()
                .filter(|_| vouched)
                .find_map(|disk| disk.unspoilt(&name))
            else {
                continue;
            };
            let mut digest = Digest::default();
            for part in 0..new.code.symbols() {
                let run = bytes.get((1 + part * new.capacity as usize) * BLOCK..);
                let run = run.and_then(|run| run.get(..new.blocks as usize * BLOCK));
                let run = run.unwrap_or_else(|| panic!("{name} was committed before it was synced"));
                digest += Column::new(cluster, new.key, index as u8, part as u8)
                    .verify(0, run)
                    .unwrap();
            }
            assert_eq!(
                digest.0, new.chunks[index].digest,
                "{name} was committed with wrong bytes"
            );
        }
    }
}
