//! Finds where the journal goes on, and notices a catalogue that has gone back in time.
//!
//! Revisions can be compared only within a timeline. The volumes remember every timeline's number and its last commit,
//! so they show when the catalogue is behind them.

use std::time::Duration;

use futures::StreamExt;
use reweave_catalog::{
    Batch, CatalogError, Commit, Feed, Revision,
    records::{Bookmark, Hold, Origin, Timeline},
};
use tokio::time::timeout;

use super::{files::Files, format::Logged, name::FileName};
use crate::{error::ControlError, term::Term};

/// A timeline's number is a count, and then this many random bits in case a volume with that count is away.
const RANDOM_BITS: u32 = 32;
/// A feed replays a commit that it has at once.
const REPLAY_WITHIN: Duration = Duration::from_secs(1);
const BOOKMARK_WITHIN: Duration = Duration::from_secs(10);
const WENT_BACK: &str = "the catalogue went back in time, and has lost commits that the archive has";

pub(super) enum Resumed {
    /// There may be a gap before the feed.
    Following(Timeline, Feed),
    /// It has been given a hold and a new timeline.
    WentBack,
}

/// What users call a timeline.
pub(super) fn count_of(timeline: Timeline) -> u64 {
    timeline.0 >> RANDOM_BITS
}

/// A commit that is later than all that have been read so far.
pub(super) async fn bookmark(term: &Term) -> Result<Revision, ControlError> {
    let committed = term.commit(Batch::default().put(&(), &Bookmark)).await?;
    committed.ok_or(ControlError::Deposed)
}

/// `followed` is the timeline that this coordinator was on before, if any.
pub(super) async fn resume(term: &Term, files: &Files, followed: Option<Timeline>) -> Result<Resumed, ControlError> {
    let catalog = term.catalog();
    let stored = catalog.get::<Timeline>(&()).await?.map(|found| found.record);
    let newest = files.copies().newest_timeline().max(followed);

    let timeline = match stored {
        Some(stored) if Some(stored) >= newest => stored,
        Some(_) => return went_back(term, newest).await,
        None if newest.is_none() => begin(term, newest, None).await?,
        None if followed.is_none() && catalog.get::<Origin>(&()).await?.is_some() => begin(term, newest, None).await?,
        None => return went_back(term, newest).await,
    };

    let segments = |(name, _): (FileName, _)| Some((name.segment()?.through, name));
    let last = {
        let copies = files.copies();
        let of_timeline = copies.iter().filter(|(name, _)| name.timeline == timeline);
        of_timeline.filter_map(segments).max()
    };
    if let Some((through, name)) = last {
        match rejoin(term, files, name, through).await? {
            Rejoined::At(feed) => return Ok(Resumed::Following(timeline, feed)),
            Rejoined::Diverged => return went_back(term, Some(timeline)).await,
            Rejoined::Forgotten => {}
        }
    }
    let feed = catalog.follow(None).await?.ok_or_else(no_feed)?;
    Ok(Resumed::Following(timeline, feed))
}

enum Rejoined {
    At(Feed),
    Diverged,
    Forgotten,
}

/// Follows the catalogue from the journal's last commit, having checked that it has that very commit if it still can.
async fn rejoin(term: &Term, files: &Files, name: FileName, through: Revision) -> Result<Rejoined, ControlError> {
    let catalog = term.catalog();
    if catalog.revision().await? < through {
        return Ok(Rejoined::Diverged);
    }
    let Some(file) = files.read(name).await else {
        return Ok(Rejoined::Forgotten);
    };
    let Some(mut feed) = catalog.follow(Some(Revision(through.0 - 1))).await? else {
        let feed = catalog.follow(Some(through)).await?;
        return Ok(feed.map_or(Rejoined::Forgotten, Rejoined::At));
    };

    let first = first_commit(term, &mut feed).await?;
    let runs = files.codec().decode_runs(name.timeline, &file);
    if runs.last().and_then(|run| run.commits.last()) != Some(&Logged::from(&first)) {
        return Ok(Rejoined::Diverged);
    }
    feed.after = through;
    Ok(Rejoined::At(feed))
}

/// A catalogue that has lost the commit may have none in its place, and is then given one.
async fn first_commit(term: &Term, feed: &mut Feed) -> Result<Commit, ControlError> {
    let mut first = timeout(REPLAY_WITHIN, feed.commits.next()).await;
    if first.is_err() {
        bookmark(term).await?;
        first = timeout(BOOKMARK_WITHIN, feed.commits.next()).await;
    }
    Ok(first.ok().flatten().ok_or_else(no_feed)??)
}

async fn went_back(term: &Term, newest: Option<Timeline>) -> Result<Resumed, ControlError> {
    begin(term, newest, Some(WENT_BACK)).await?;
    Ok(Resumed::WentBack)
}

/// The archive keeps the state from before a commit that somebody made by hand, until the user keeps the new one.
pub(super) async fn leave_tampered(term: &Term, timeline: Timeline) -> Result<(), ControlError> {
    let cause = "another program has changed many of the catalogue's records at once";
    begin(term, Some(timeline), Some(cause)).await.map(drop)
}

/// For commits that were lost before they reached the archive.
pub(super) async fn leave_shortened(term: &Term, timeline: Timeline) -> Result<(), ControlError> {
    let cause = "the catalogue went back in time, and has lost commits that the coordinator had seen";
    begin(term, Some(timeline), Some(cause)).await.map(drop)
}

async fn begin(term: &Term, newest: Option<Timeline>, hold: Option<&str>) -> Result<Timeline, ControlError> {
    let count = newest.map_or(0, count_of) + 1;
    let Some(base) = count.checked_mul(1 << RANDOM_BITS) else {
        let why = "a file in a volume's archive has the last timeline's number; move it away";
        return Err(ControlError::Invalid(why.into()));
    };
    let timeline = Timeline(base + u64::from(reweave_types::random::<u32>()));
    let mut batch = Batch::default().put(&(), &timeline);
    if let Some(cause) = hold {
        batch = batch.and(start_hold(cause));
    }
    term.commit(batch).await?;
    Ok(timeline)
}

/// A volume that was away during a recovery may come back with commits that the recovery did not reach.
pub(super) async fn hold_if_outrun(term: &Term, files: &Files, timeline: Timeline) -> Result<(), ControlError> {
    let newest_of_others = {
        let copies = files.copies();
        let earlier = copies.iter().filter(|(name, _)| name.timeline < timeline);
        let ends = earlier.filter_map(|(name, _)| Some((name.timeline, name.segment()?.through.0)));
        ends.max()
    };
    if newest_of_others.is_none() {
        return Ok(());
    }
    let Some(origin) = term.catalog().get::<Origin>(&()).await? else {
        return Ok(());
    };
    if origin.reached.is_some() && newest_of_others > origin.reached {
        let cause = "a volume has come back with a newer archive than the catalogue was recovered from";
        term.commit(start_hold(cause).unchanged(&origin)).await?;
    }
    Ok(())
}

fn start_hold(cause: &str) -> Batch {
    tracing::error!("{cause}; nothing is deleted until `reweave catalog keep`");
    Batch::default()
        .put(&(), &Hold::new(cause))
        .put(&(), &Origin { reached: None })
}

fn no_feed() -> CatalogError {
    CatalogError::Unavailable("its feed gives nothing".into())
}
