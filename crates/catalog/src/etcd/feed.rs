//! The feed, as one watch on one member.

use std::{collections::VecDeque, time::Duration};

use futures::{FutureExt, StreamExt, stream};
use tokio::time::sleep;
use tonic::Streaming;

use super::{
    client::{Client, Member},
    errors::{CallError, Repeat},
    wire::{self, Event, RangeRequest, RangeResponse, WatchCreate, WatchRequest, WatchResponse},
};
use crate::{CatalogError, Change, Commit, Feed, Revision, feed::fell_behind};

/// etcd sends each commit by itself, and waking for each costs more than handling it.
const GATHER_FOR: Duration = Duration::from_millis(50);

struct Follower {
    responses: Streaming<WatchResponse>,
    /// What the keys of entries start with.
    space: Vec<u8>,
    /// The revision whose events are arriving. They may be spread over several responses.
    revision: Revision,
    changes: Vec<Change>,
    ready: VecDeque<Commit>,
}

fn unavailable(why: &str) -> CatalogError {
    CatalogError::Unavailable(format!("etcd's watch ended: {why}"))
}

/// Follows the keys that start with `space`, from a revision that etcd has reached.
pub(super) async fn follow(client: &Client, space: &[u8], after: Revision) -> Result<Option<Feed>, CatalogError> {
    // etcd would start a watch one revision later than it can read, but without the values that were replaced.
    let read = RangeRequest {
        revision: after.0.max(1) as i64,
        ..RangeRequest::of_key(space.to_vec())
    };
    let read = client.try_members::<_, RangeResponse>(RangeRequest::PATH, read, Repeat::Safe);
    match read.await {
        Ok(_) => {}
        Err(failure) if failure.error.is_compacted() => return Ok(None),
        Err(failure) => return Err(failure.into_catalog_error()),
    }

    let watch = watch(client.preferred(), space, after).await;
    let follower = Follower {
        responses: watch.map_err(|error| unavailable(error.message()))?,
        space: space.to_vec(),
        revision: after,
        changes: Vec::new(),
        ready: VecDeque::new(),
    };
    let commits = stream::try_unfold(follower, |mut follower| async move {
        let commit = follower.next().await?;
        Ok(Some((commit, follower)))
    });
    Ok(Some(Feed {
        after,
        commits: commits.boxed(),
    }))
}

async fn watch(member: &Member, space: &[u8], after: Revision) -> Result<Streaming<WatchResponse>, CallError> {
    let create = WatchCreate {
        key: space.to_vec(),
        range_end: [space, &[0xff]].concat(),
        start_revision: after.0 as i64 + 1,
        prev_kv: true,
        // Or else a watch that is behind gets a thousand commits in one response, whatever their size.
        fragment: true,
    };
    member
        .stream("/etcdserverpb.Watch/Watch", WatchRequest { create })
        .await
}

impl Follower {
    async fn next(&mut self) -> Result<Commit, CatalogError> {
        loop {
            if let Some(commit) = self.ready.pop_front() {
                return Ok(commit);
            }
            let response = match self.responses.message().now_or_never() {
                Some(response) => response,
                None => {
                    sleep(GATHER_FOR).await;
                    self.responses.message().await
                }
            };
            match response {
                Ok(Some(response)) => self.take(response)?,
                Ok(None) => return Err(unavailable("the member closed it")),
                Err(status) => return Err(unavailable(status.message())),
            }
        }
    }

    fn take(&mut self, response: WatchResponse) -> Result<(), CatalogError> {
        if response.compact_revision != 0 {
            return Err(fell_behind());
        }
        if response.canceled {
            return Err(unavailable(&response.cancel_reason));
        }
        for event in response.events {
            let revision = Revision(event.kv.mod_revision as u64);
            if revision != self.revision {
                self.end_commit();
                self.revision = revision;
            }
            self.changes.push(change_of(event, &self.space)?);
        }
        if !response.fragment {
            self.end_commit();
        }
        Ok(())
    }

    fn end_commit(&mut self) {
        let changes = std::mem::take(&mut self.changes);
        self.ready.extend(Commit::of(self.revision, changes));
    }
}

fn change_of(event: Event, space: &[u8]) -> Result<Change, CatalogError> {
    let is_put = event.kind == wire::PUT;
    let is_new = is_put && event.kv.create_revision == event.kv.mod_revision;
    // etcd looks the old value up as it sends the event, and leaves it out if it has been compacted meanwhile.
    if !is_new && event.prev_kv.is_none() {
        return Err(fell_behind());
    }
    let Some(key) = event.kv.key.strip_prefix(space) else {
        return Err(unavailable("it gave a key that was not watched"));
    };
    Ok(Change {
        key: key.to_vec(),
        value: is_put.then_some(event.kv.value),
        replaced: event.prev_kv.map(|old| old.value),
    })
}
