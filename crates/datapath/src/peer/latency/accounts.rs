//! The accounts of all the nodes and volumes that this process calls. Time is an argument.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use reweave_types::{VolumeId, random};
use tokio::time::Instant;

use super::account::Account;
use crate::peer::Peer;

/// An account without debt goes once it has not been used for this long, in case its node has left.
const KEEP: Duration = Duration::from_secs(600);

/// Whoever a call waits for: a volume, or its node as a whole.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Responder {
    pub(crate) peer: Peer,
    pub(crate) volume: Option<VolumeId>,
}

impl Responder {
    pub(crate) fn new(peer: &Peer, volume: VolumeId) -> Self {
        Self {
            peer: peer.clone(),
            volume: Some(volume),
        }
    }

    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.peer == other.peer && (self.volume.is_none() || self.volume == other.volume)
    }

    pub(super) fn node(&self) -> Self {
        Self {
            peer: self.peer.clone(),
            volume: None,
        }
    }
}

#[derive(Default)]
pub(super) struct Accounts {
    entries: BTreeMap<Responder, Entry>,
    /// Those whose accounts say so. Every read asks, and mostly there are none.
    slow: BTreeSet<Responder>,
}

struct Entry {
    account: Account,
    used: Instant,
}

impl Accounts {
    pub(super) fn get(&self, responder: &Responder) -> Option<&Account> {
        self.entries.get(responder).map(|entry| &entry.account)
    }

    /// Applies `change`, and makes the responder slow if that is due. True if it then has debt, and so needs probes.
    pub(super) fn update(&mut self, responder: &Responder, now: Instant, change: impl FnOnce(&mut Account)) -> bool {
        let (responder, mut entry) = self.entries.remove_entry(responder).unwrap_or_else(|| {
            let is_in_use = |entry: &Entry| entry.account.has_debt() || now < entry.used + KEEP;
            self.entries.retain(|_, entry| is_in_use(entry));
            let account = Account::default();
            (responder.clone(), Entry { account, used: now })
        });
        entry.used = now;
        let account = &mut entry.account;
        change(account);

        if account.is_due_to_be_slow() && self.would_be_among_few(&responder.peer) {
            account.make_slow(now);
            self.slow.insert(responder.clone());
        } else if !account.is_slow() {
            self.slow.remove(&responder);
        }
        let has_debt = account.has_debt();
        self.entries.insert(responder, entry);
        has_debt
    }

    pub(super) fn remove(&mut self, responder: &Responder) -> Option<Account> {
        self.slow.remove(responder);
        self.entries.remove(responder).map(|entry| entry.account)
    }

    /// If most nodes seem slow, then the cluster is busy or this process is.
    fn would_be_among_few(&self, peer: &Peer) -> bool {
        let known = BTreeSet::from_iter(self.entries.keys().map(|known| &known.peer).chain([peer]));
        let slow = BTreeSet::from_iter(self.slow.iter().map(|slow| &slow.peer).chain([peer]));
        2 * slow.len() <= known.len()
    }

    pub(super) fn slow(&self) -> impl Iterator<Item = &Responder> {
        self.slow.iter()
    }

    pub(super) fn lastingly_slow(&self) -> impl Iterator<Item = &Responder> {
        let is_lasting = |slow: &&Responder| self.get(slow).is_some_and(Account::is_lastingly_slow);
        self.slow().filter(is_lasting)
    }

    /// Up to `count` volumes of different nodes that `is_fit` allows, of which nothing bad is known.
    pub(super) fn draw_sound(&self, count: usize, is_fit: impl Fn(&Peer) -> bool) -> Vec<Responder> {
        let in_debt = self.entries.iter().filter(|(_, entry)| entry.account.has_debt());
        let in_debt = BTreeSet::from_iter(in_debt.map(|(responder, _)| &responder.peer));
        let is_sound = |one: &&Responder| one.volume.is_some() && !in_debt.contains(&one.peer) && is_fit(&one.peer);
        let mut left = Vec::from_iter(self.entries.keys().filter(is_sound));

        let mut drawn = Vec::new();
        while drawn.len() < count && !left.is_empty() {
            let one = left[random::<u32>() as usize % left.len()];
            left.retain(|other| other.peer != one.peer);
            drawn.push(one.clone());
        }
        drawn
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn most_nodes_are_never_slow_at_once() {
        let responder = |number: u64| {
            let name = format!("n{number}");
            let address = name.clone();
            Responder::new(&Peer { name, address }, VolumeId(number))
        };
        let now = Instant::now();
        let mut accounts = Accounts::default();
        for number in 0..9 {
            accounts.update(&responder(number), now, |_| {});
        }
        for number in (0..9).chain(0..9) {
            accounts.update(&responder(number), now, |account| account.add_sign(now, now));
        }
        assert_eq!(accounts.slow().count(), 4);
    }
}
