//! Counts a catalogue exactly while it goes on changing, with no transaction and no memory for each key.
//!
//! The records are read a window at a time, and then the feed is followed to a commit later than that read. A key in the
//! window that the feed has changed meanwhile takes the feed's value, and any other is as it was read. So the window is
//! as it was at that commit. From then on its changes are counted from the feed.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use reweave_catalog::{CatalogError, Change, Entry, Feed, Revision, Span, records::Bookmark};

use super::tally::{Sign, Tally};
use crate::{error::ControlError, term::Term};

const PAGE: usize = 2000;
const PAGES_IN_WINDOW: usize = 10;

/// A tally as of one revision.
pub(super) struct Counted {
    pub(super) tally: Tally,
    pub(super) reached: Revision,
}

impl Counted {
    pub(super) fn apply(&mut self, change: Change) {
        for (value, sign) in [(change.replaced, Sign::Remove), (change.value, Sign::Add)] {
            if let Some(value) = value {
                let entry = Entry {
                    key: change.key.clone(),
                    value,
                    revision: self.reached,
                };
                self.tally.count(entry, sign);
            }
        }
    }
}

pub(super) async fn count(term: &Term, feed: &mut Feed) -> Result<Counted, ControlError> {
    count_in_pages(term, feed, PAGE).await
}

async fn count_in_pages(term: &Term, feed: &mut Feed, page: usize) -> Result<Counted, ControlError> {
    let mut counted = Counted {
        tally: Tally::default(),
        reached: feed.after,
    };
    let mut unread = Tally::spans();
    while !unread.is_empty() {
        let before = unread.clone();
        let mut window = read_window(term, &mut unread, page).await?;
        let is_in = |spans: &[Span], key: &[u8]| spans.iter().any(|span| span.contains(key));

        let mut wanted = term.catalog().revision().await?;
        if counted.reached < wanted {
            // Not every revision is in the feed, and this one will be.
            wanted = term.bookmark(Bookmark::default()).await?;
        }
        while counted.reached < wanted {
            let ended = || CatalogError::Unavailable("its feed has ended".into());
            let commit = feed.commits.try_next().await?.ok_or_else(ended)?;
            counted.reached = commit.revision;
            for change in commit.changes {
                if !is_in(&before, &change.key) {
                    counted.apply(change);
                } else if !is_in(&unread, &change.key) {
                    window.insert(change.key, change.value.map(|value| (value, commit.revision)));
                }
            }
        }

        for (key, found) in window {
            if let Some((value, revision)) = found {
                counted.tally.count(Entry { key, value, revision }, Sign::Add);
            }
        }
    }
    Ok(counted)
}

/// By key. `None` is one that has been deleted since it was read.
type Window = BTreeMap<Vec<u8>, Option<(Vec<u8>, Revision)>>;

/// Takes what it reads off `unread`.
async fn read_window(term: &Term, unread: &mut Vec<Span>, page: usize) -> Result<Window, CatalogError> {
    let mut window = Window::new();
    for _ in 0..PAGES_IN_WINDOW {
        let Some(span) = unread.pop() else { break };
        let entries = term.catalog().store().range(&span, page).await?;
        if let Some(last) = entries.last().filter(|_| entries.len() == page) {
            unread.push(span.past(last));
        }
        window.extend(
            entries
                .into_iter()
                .map(|entry| (entry.key, Some((entry.value, entry.revision)))),
        );
    }
    Ok(window)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};

    use reweave_catalog::{
        Batch, Catalog, Embedded,
        records::{Body, ObjectKey, StoredObject},
    };
    use reweave_types::{BucketId, random, seed_thread};

    use super::*;

    const BUCKET: BucketId = BucketId(1);

    async fn change_one(catalog: &Catalog) {
        let key = ObjectKey::current(BUCKET, &(random::<u64>() % 120).to_string());
        let batch = match random::<u64>() % 3 {
            0 => Batch::default().delete::<StoredObject>(&key),
            _ => Batch::default().put(&key, &StoredObject::new(random::<u32>().into(), [0; 16], Body::Empty)),
        };
        catalog.commit(batch).await.unwrap();
    }

    #[tokio::test]
    async fn a_count_that_races_with_writes_and_deletes_ends_exact() {
        // How many changes fall into one count is up to the threads.
        let mut raced = 0;
        for seed in 0..100 {
            seed_thread(seed);
            let catalog = Catalog::new(Embedded::in_memory().unwrap());
            let term = Term::take_over(catalog.clone()).await.unwrap();
            for _ in 0..200 {
                change_one(&catalog).await;
            }

            let mut feed = catalog.follow(None).await.unwrap().unwrap();
            let is_done = AtomicBool::new(false);
            let counting = async {
                let counted = count_in_pages(&term, &mut feed, 2).await.unwrap();
                is_done.store(true, Ordering::Relaxed);
                counted
            };
            let writing = async {
                let mut changes = 0;
                while !is_done.load(Ordering::Relaxed) {
                    change_one(&catalog).await;
                    tokio::task::yield_now().await;
                    changes += 1;
                }
                changes
            };
            let (mut counted, changes) = tokio::join!(counting, writing);
            raced += changes;

            let end = term.bookmark(Bookmark::default()).await.unwrap();
            while counted.reached < end {
                let commit = feed.commits.try_next().await.unwrap().unwrap();
                counted.reached = commit.revision;
                commit.changes.into_iter().for_each(|change| counted.apply(change));
            }
            let objects = catalog.all::<StoredObject>().await.unwrap();
            let held = counted.tally.held(BUCKET);
            assert_eq!(held.objects, objects.len() as u64);
            assert_eq!(held.bytes, objects.iter().map(|object| object.size).sum::<u64>());
            if raced > 100 {
                return;
            }
        }
        panic!("only {raced} changes raced with the counts");
    }
}
