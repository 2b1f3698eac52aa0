//! What each key held at some time, as far as its versions still tell.

use reweave_catalog::{
    Catalog, CatalogError, Found, VersionScan,
    records::{StoredObject, Time, VersionId},
};

const PAGE: usize = 250;

/// One key's versions, from the latest down to the one of that time.
pub(super) struct Survey {
    pub(super) latest: Found<StoredObject>,
    /// The newest that was written by then, or else the oldest.
    last: Found<StoredObject>,
    time: Time,
}

pub(super) enum Then<'a> {
    Held(&'a Found<StoredObject>),
    Absent,
    /// Its versions from before that time, if it had any, are gone.
    Unknown,
}

impl Survey {
    pub(super) fn name(&self) -> &str {
        self.latest.name()
    }

    fn has_reached(&self) -> bool {
        self.last.modified <= self.time
    }

    pub(super) fn then(&self) -> Then<'_> {
        let version = &self.last.version;
        // A `null` version may have taken the place of another.
        let is_first_ever = version.rank == 0 && version.id() != VersionId::Null;
        match self.has_reached() {
            true if !self.last.is_marker() => Then::Held(&self.last),
            false if !is_first_ever => Then::Unknown,
            _ => Then::Absent,
        }
    }

    /// False if another version, which is gone, may have been the latest then.
    pub(super) fn is_certain(&self) -> bool {
        let superseded = self.last.version.superseded;
        let was_superseded = self.has_reached() && superseded.is_some_and(|time| time <= self.time);
        !was_superseded && !matches!(self.then(), Then::Unknown)
    }
}

/// The next few keys. None means that there are no more.
pub(super) async fn next_keys(
    catalog: &Catalog,
    mut scan: VersionScan,
    time: Time,
) -> Result<Vec<Survey>, CatalogError> {
    let mut surveys = Vec::<Survey>::new();
    loop {
        let page = scan.next_page(catalog, PAGE).await?;
        if page.is_empty() {
            return Ok(surveys);
        }
        for version in page {
            match surveys.last_mut().filter(|survey| survey.name() == version.name()) {
                Some(survey) if survey.has_reached() => {}
                Some(survey) => survey.last = version,
                None => surveys.push(Survey {
                    latest: version.clone(),
                    last: version,
                    time,
                }),
            }
        }
        // The last key may have more versions in the next page.
        if surveys.last().is_some_and(Survey::has_reached) {
            return Ok(surveys);
        }
        if surveys.len() > 1 {
            surveys.pop();
            return Ok(surveys);
        }
    }
}
