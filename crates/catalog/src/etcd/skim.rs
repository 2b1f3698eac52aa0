//! Finds the first key under each common prefix, in a few calls.
//!
//! Each jump over a prefix needs the key that the last jump found, so one after another they would take a call each.
//! But fences are a sample of the keys. They cut the span into legs that end where a prefix does, and each call makes a
//! jump in many legs. Large prefixes nearly all have a fence, and small ones are read several at a time.

use futures::future::try_join_all;

use super::store::Etcd;
use crate::{CatalogError, Entry, MAX_BATCH, Read, Rollup, Span};

/// A call costs about as much as this many entries, so it reads no fewer.
const ENTRIES_PER_CALL: usize = 256;
/// The legs and the fences in the first calls, which are enough if the keys do not roll up.
const FIRST_LEGS: usize = 4;
const FIRST_FENCES: usize = 16;
const MOST_FENCES: usize = 1024;
const GROWTH: usize = 8;

struct Leg {
    unread: Span,
    /// Reads stop here while there is anything before it, since etcd walks all of a range. It is just past a fence.
    stop: Vec<u8>,
    found: Vec<Entry>,
    read_size: usize,
}

struct Skim<'a> {
    etcd: &'a Etcd,
    rollup: &'a Rollup,
    limit: usize,
    legs: Vec<Leg>,
    /// What comes after the legs.
    rest: Span,
    fences_per_call: usize,
}

pub(super) async fn skim(etcd: &Etcd, span: &Span, rollup: &Rollup, limit: usize) -> Result<Vec<Entry>, CatalogError> {
    let mut skim = Skim {
        etcd,
        rollup,
        limit,
        legs: Vec::new(),
        rest: span.clone(),
        fences_per_call: FIRST_FENCES,
    };
    let mut most_legs = FIRST_LEGS;
    loop {
        let (due, has_enough) = skim.due_legs(most_legs);
        if due.len() < most_legs && !has_enough && !skim.rest.is_empty() {
            skim.add_legs().await?;
        } else if due.is_empty() {
            return Ok(skim.legs.into_iter().flat_map(|leg| leg.found).take(limit).collect());
        } else {
            skim.advance(&due).await?;
            most_legs = most_legs.saturating_mul(GROWTH);
        }
    }
}

impl Skim<'_> {
    /// The first legs that are unfinished, and whether the page may be full with what they give next.
    fn due_legs(&self, most: usize) -> (Vec<usize>, bool) {
        let mut due = Vec::new();
        let mut expected = 0;
        for (at, leg) in self.legs.iter().enumerate() {
            expected += leg.found.len();
            if expected >= self.limit || due.len() == most {
                break;
            }
            if !leg.unread.is_empty() {
                due.push(at);
                expected += leg.read_size;
            }
        }
        (due, expected >= self.limit)
    }

    async fn add_legs(&mut self) -> Result<(), CatalogError> {
        let fences = self.etcd.fences_in(&self.rest, self.fences_per_call).await?;
        let are_all = fences.len() < self.fences_per_call;
        self.fences_per_call = MOST_FENCES.min(self.fences_per_call * GROWTH);

        for fence in fences {
            if fence.key >= self.rest.start {
                self.add_leg(fence.next_key(), self.rollup.next_after(&fence.key));
            }
        }
        if are_all {
            self.add_leg(self.rest.end.clone(), self.rest.end.clone());
        }
        Ok(())
    }

    fn add_leg(&mut self, stop: Vec<u8>, end: Vec<u8>) {
        let end = end.min(self.rest.end.clone());
        let unread = Span {
            end: end.clone(),
            ..self.rest.clone()
        };
        self.rest.start = end;
        self.legs.push(Leg {
            unread,
            stop,
            found: Vec::new(),
            read_size: 1,
        });
    }

    /// Makes one read in each of the legs.
    async fn advance(&mut self, due: &[usize]) -> Result<(), CatalogError> {
        let least = ENTRIES_PER_CALL.min(self.limit).div_ceil(due.len());
        let reads: Vec<Read> = due.iter().map(|&at| self.legs[at].next_read(least)).collect();
        let calls = reads.chunks(MAX_BATCH).map(|reads| self.etcd.read_all(reads));
        let pages = try_join_all(calls).await?.into_iter().flatten();

        for ((&at, read), page) in due.iter().zip(reads).zip(pages) {
            let leg = &mut self.legs[at];
            let before = leg.found.len();
            let has_reached_its_end = page.len() < read.limit;
            self.rollup.sift(page, &mut leg.unread, &mut leg.found);
            if has_reached_its_end {
                leg.unread.start = read.span.end.max(leg.unread.start.clone());
            }

            let gained = leg.found.len() - before;
            let nothing_was_wasted = gained == read.limit;
            leg.read_size = if nothing_was_wasted { 4 * gained } else { 1 }.min(self.limit);
        }
        Ok(())
    }
}

impl Leg {
    fn next_read(&self, least: usize) -> Read {
        let mut span = self.unread.clone();
        if span.start < self.stop {
            span.end.clone_from(&self.stop);
        }
        Read::page(span, self.read_size.max(least))
    }
}
