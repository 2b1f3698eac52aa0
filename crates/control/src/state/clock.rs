//! Tells how old a record is without a wall clock, by noting the catalogue's revision as time passes. A new
//! coordinator starts afresh, which only makes it wait longer.

use std::{collections::VecDeque, time::Duration};

use reweave_catalog::{Catalog, CatalogError, Revision};
use reweave_datapath::BlobWriter;
use tokio::{sync::Mutex, time::Instant};

/// By this long after a stripe's last row, the uploads that have bytes in it have said so.
const SETTLE: Duration = BlobWriter::RECORD_AFTER.saturating_mul(3);

struct Mark {
    when: Instant,
    revision: Revision,
}

/// It keeps only the marks that the age asked for needs, so each purpose has a clock of its own.
pub(crate) struct RevisionClock {
    catalog: Catalog,
    marks: Mutex<VecDeque<Mark>>,
}

impl RevisionClock {
    pub(crate) fn new(catalog: &Catalog) -> Self {
        Self {
            catalog: catalog.clone(),
            marks: Mutex::default(),
        }
    }

    /// The latest revision that is at least `age` old.
    pub(crate) async fn older_than(&self, age: Duration) -> Result<Option<Revision>, CatalogError> {
        let mut marks = self.marks.lock().await;
        if marks.back().is_none_or(|mark| mark.when.elapsed() >= age / 64) {
            let revision = self.catalog.revision().await?;
            marks.push_back(Mark {
                when: Instant::now(),
                revision,
            });
        }

        let is_old = |mark: &Mark| mark.when.elapsed() >= age;
        while marks.get(1).is_some_and(is_old) {
            marks.pop_front();
        }
        Ok(marks.front().filter(|mark| is_old(mark)).map(|mark| mark.revision))
    }
}

/// Tells which stripes have settled. An upload's rows are committed before its references are, so the references of
/// a stripe that has just changed do not show all that it holds.
pub(crate) struct Settling(RevisionClock);

impl Settling {
    pub(crate) fn new(catalog: &Catalog) -> Self {
        Self(RevisionClock::new(catalog))
    }

    /// Stripes that were last changed by this revision have all their references, but for a stalled gateway's.
    pub(crate) async fn settled(&self) -> Result<Option<Revision>, CatalogError> {
        self.0.older_than(SETTLE).await
    }
}
