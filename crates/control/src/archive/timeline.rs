//! Decides on which timeline the archive goes on, and sets a hold when the catalogue is behind the volumes.
//!
//! Files of one timeline's number are put together in a recovery, so they must be of one history. A journal therefore
//! goes on under its number only if the feed proves that. Otherwise it takes the next, and a new snapshot.

use std::time::Duration;

use reweave_catalog::{
    Batch, CatalogError, Feed,
    records::{Hold, Origin, Timeline},
};
use tokio::time::sleep;

use super::{
    continuity::{self, Rejoined},
    files::{Files, Speed},
};
use crate::{error::ControlError, term::Term};

const WATCH_EVERY: Duration = Duration::from_secs(1);
const WENT_BACK: &str = "the catalogue went back in time, and has lost commits that the archive has";

pub(super) enum Resumed {
    Following(Timeline, Feed),
    /// It has been given a hold and a new timeline.
    WentBack,
}

/// `followed` is the timeline that this coordinator was on before, if any.
pub(super) async fn resume(term: &Term, files: &Files, followed: Option<Timeline>) -> Result<Resumed, ControlError> {
    let catalog = term.catalog();
    let stored = catalog.get::<Timeline>(&()).await?.map(|found| found.record);
    let newest = files.copies().newest_timeline().max(followed);
    let stored = match stored {
        Some(stored) if Some(stored) >= newest => stored,
        None if newest.is_none() => return begin(term, Timeline::after(newest)).await,
        None if followed.is_none() && catalog.get::<Origin>(&()).await?.is_some() => {
            return begin(term, Timeline::after(newest)).await;
        }
        _ => return went_back(term, newest).await,
    };

    let last = files
        .copies()
        .last_journal(|timeline| timeline.count() == stored.count());
    if let Some(last) = last {
        match continuity::rejoin(term, files, last).await? {
            Rejoined::Diverged => return went_back(term, Some(stored)).await,
            Rejoined::At(feed) if last.timeline == stored && (followed.is_some() || files.has_seen_enough()) => {
                return Ok(Resumed::Following(stored, feed));
            }
            _ => {}
        }
    }
    // While nothing can be written, each try must not take another number.
    if followed == Some(stored) && last.is_none_or(|last| last.timeline < stored) {
        return follow_from_now(term, stored).await;
    }
    begin(term, stored.resumed()).await
}

async fn begin(term: &Term, timeline: Option<Timeline>) -> Result<Resumed, ControlError> {
    let timeline = timeline.ok_or_else(out_of_numbers)?;
    let following = follow_from_now(term, timeline).await?;
    term.commit(Batch::default().put(&(), &timeline)).await?;
    Ok(following)
}

async fn follow_from_now(term: &Term, timeline: Timeline) -> Result<Resumed, ControlError> {
    let feed = term.catalog().follow(None).await?;
    let feed = feed.ok_or_else(|| CatalogError::Unavailable("its feed cannot begin".into()))?;
    Ok(Resumed::Following(timeline, feed))
}

async fn went_back(term: &Term, newest: Option<Timeline>) -> Result<Resumed, ControlError> {
    leave(term, newest, WENT_BACK).await?;
    Ok(Resumed::WentBack)
}

/// Begins another history. The archive keeps the ones before until the user keeps this one.
pub(super) async fn leave(term: &Term, newest: Option<Timeline>, cause: &str) -> Result<(), ControlError> {
    let timeline = Timeline::after(newest).ok_or_else(out_of_numbers)?;
    term.commit(start_hold(cause).put(&(), &timeline)).await.map(drop)
}

/// Volumes that were away may come back with a later timeline, or with commits that the catalogue lacks. This waits for
/// that, and then leaves the timeline.
pub(super) async fn leave_when_outrun(term: &Term, files: &Files, timeline: Timeline) -> Result<(), ControlError> {
    let mut checked = None;
    loop {
        let newest = files.copies().newest_timeline();
        if newest > Some(timeline) {
            return leave(term, newest, WENT_BACK).await;
        }

        let is_before_gap = |other: Timeline| other < timeline && other.count() == timeline.count();
        let last = files.copies().last_journal(is_before_gap);
        if let Some(last) = last.filter(|&last| Some(last) > checked)
            && let Some(file) = files.read(last, Speed::Full).await
        {
            if continuity::lacks_commits(term.catalog(), files.codec(), last, &file).await? {
                return leave(term, Some(timeline), WENT_BACK).await;
            }
            checked = Some(last);
        }
        sleep(WATCH_EVERY).await;
    }
}

/// A volume that was away during a recovery may come back with commits that the recovery did not reach.
pub(super) async fn hold_if_recovered_early(
    term: &Term,
    files: &Files,
    timeline: Timeline,
) -> Result<(), ControlError> {
    let last = files.copies().last_journal(|other| other.count() < timeline.count());
    let Some(end) = last.and_then(|name| Some((name.timeline, name.segment()?.through.0))) else {
        return Ok(());
    };
    let Some(origin) = term.catalog().get::<Origin>(&()).await? else {
        return Ok(());
    };
    if origin.reached.is_some_and(|reached| reached < end) {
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

fn out_of_numbers() -> ControlError {
    ControlError::Invalid("a file in a volume's archive has the last timeline's number; move it away".into())
}
