//! Finds out whether the catalogue has the commits with which the journal ends.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use reweave_catalog::{Catalog, CatalogError, Commit, Feed, Revision, records::Bookmark};
use tokio::time::timeout;

use super::{
    files::{Files, Speed},
    format::{Codec, Logged},
    name::FileName,
};
use crate::{error::ControlError, term::Term};

/// A feed replays a commit that it has at once.
const REPLAY_WITHIN: Duration = Duration::from_secs(1);
const BOOKMARK_WITHIN: Duration = Duration::from_secs(10);
const KEYS_CHECKED: usize = 256;
const CALLS: usize = 16;

pub(super) enum Rejoined {
    /// It has them, and this is what follows.
    At(Feed),
    Diverged,
    /// Nothing shows that it lacks them, but its feed no longer reaches back so far.
    Unproven,
}

/// `last` is the journal's last file.
pub(super) async fn rejoin(term: &Term, files: &Files, last: FileName) -> Result<Rejoined, ControlError> {
    let catalog = term.catalog();
    let Some(through) = last.segment().map(|segment| segment.through) else {
        return Ok(Rejoined::Unproven);
    };
    if catalog.revision().await? < through {
        return Ok(Rejoined::Diverged);
    }
    let Some(file) = files.read(last, Speed::Full).await else {
        return Ok(Rejoined::Unproven);
    };
    if lacks_commits(catalog, files.codec(), last, &file).await? {
        return Ok(Rejoined::Diverged);
    }

    let Some(mut feed) = catalog.follow(Some(Revision(through.0 - 1))).await? else {
        let feed = catalog.follow(Some(through)).await?;
        return Ok(feed.map_or(Rejoined::Unproven, Rejoined::At));
    };
    let first = first_commit(term, &mut feed).await?;
    let runs = files.codec().decode_runs(last.timeline, &file);
    if runs.last().and_then(|run| run.commits.last()) != Some(&Logged::from(&first)) {
        return Ok(Rejoined::Diverged);
    }
    feed.after = through;
    Ok(Rejoined::At(feed))
}

/// Whether a key that the file's last commits wrote is older in the catalogue. That takes none of its history.
pub(super) async fn lacks_commits(
    catalog: &Catalog,
    codec: Codec,
    name: FileName,
    file: &[u8],
) -> Result<bool, CatalogError> {
    let mut written = Vec::new();
    for run in codec.decode_runs(name.timeline, file) {
        for Logged { revision, writes } in run.commits {
            written.extend(writes.iter().map(|write| (write.key.0.to_vec(), Revision(revision))));
        }
    }
    let is_older = |(key, revision): (Vec<u8>, Revision)| async move {
        let entry = catalog.store().get(&key).await?;
        Ok(entry.is_some_and(|entry| entry.revision < revision))
    };
    let latest = written.split_off(written.len().saturating_sub(KEYS_CHECKED));
    let answers = stream::iter(latest).map(is_older).buffered(CALLS);
    answers.try_any(std::future::ready).await
}

/// A catalogue that has lost the commit may have none in its place, and is then given one.
async fn first_commit(term: &Term, feed: &mut Feed) -> Result<Commit, ControlError> {
    let mut first = timeout(REPLAY_WITHIN, feed.commits.next()).await;
    if first.is_err() {
        term.bookmark(Bookmark::default()).await?;
        first = timeout(BOOKMARK_WITHIN, feed.commits.next()).await;
    }
    let silent = || CatalogError::Unavailable("its feed gives nothing".into());
    Ok(first.ok().flatten().ok_or_else(silent)??)
}
