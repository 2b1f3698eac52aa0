//! One page of a bucket's keys, with those that share a prefix up to a delimiter rolled into one entry.

use reweave_catalog::{
    Catalog, CatalogError, Found, Record, Rollup, Span, VersionScan,
    records::{ObjectKey, StoredObject},
};
use reweave_types::BucketId;

/// The least that is read after a jump over a common prefix.
const LEAST_READ: usize = 8;

pub(super) struct Walk<'a> {
    pub(super) bucket: BucketId,
    pub(super) prefix: &'a str,
    pub(super) delimiter: &'a str,
    /// A common prefix is listed only if it sorts after this.
    pub(super) marker: &'a str,
    pub(super) limit: usize,
}

pub(super) struct Page<R: Record> {
    pub(super) records: Vec<Found<R>>,
    pub(super) prefixes: Vec<String>,
    /// The last key or prefix, if there are more.
    pub(super) next: Option<String>,
}

impl<R: Record> Page<R> {
    fn empty() -> Self {
        Self {
            records: Vec::new(),
            prefixes: Vec::new(),
            next: None,
        }
    }

    pub(super) fn entries(&self) -> usize {
        self.records.len() + self.prefixes.len()
    }
}

impl Walk<'_> {
    fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        if self.delimiter.is_empty() {
            return None;
        }
        let at = key.strip_prefix(self.prefix)?.find(self.delimiter)?;
        Some(&key[..self.prefix.len() + at + self.delimiter.len()])
    }

    /// `unread` starts where the page does. The cost follows the entries listed, not the keys under their prefixes.
    pub(super) async fn run<R: Record>(
        &self,
        catalog: &Catalog,
        mut unread: Span,
        name: fn(&Found<R>) -> &str,
    ) -> Result<Page<R>, CatalogError> {
        let mut page = Page::empty();
        if self.limit == 0 {
            return Ok(page);
        }

        if let Some(listed) = self.common_prefix(self.marker) {
            unread = unread.beyond(Span::text::<R>(&self.bucket, listed));
        }
        // One more than fits shows whether the page is the last.
        let wanted = self.limit + 1;
        let mut found = match Rollup::new::<R>(&self.bucket, self.prefix, self.delimiter) {
            Some(rollup) => catalog.skim::<R>(&unread, &rollup, wanted).await?,
            None => catalog.page::<R>(&unread, wanted).await?,
        };
        if found.len() == wanted {
            found.pop();
            let last = found.last().map(name);
            page.next = last.map(|last| self.common_prefix(last).unwrap_or(last).to_owned());
        }

        for record in found {
            match self.common_prefix(name(&record)) {
                Some(prefix) => page.prefixes.push(prefix.to_owned()),
                None => page.records.push(record),
            }
        }
        Ok(page)
    }

    /// The same for the current objects after the marker.
    pub(super) async fn objects(&self, catalog: &Catalog) -> Result<Page<StoredObject>, CatalogError> {
        let after = ObjectKey::current(self.bucket, self.marker);
        let unread = ObjectKey::all_current(self.bucket, self.prefix).after::<StoredObject>(&after);
        self.run(catalog, unread, Found::<StoredObject>::name).await
    }

    /// The same for versions. `scan` starts where the page does.
    pub(super) async fn versions(
        &self,
        catalog: &Catalog,
        mut scan: VersionScan,
    ) -> Result<Page<StoredObject>, CatalogError> {
        let mut page = Page::empty();
        if self.limit == 0 {
            return Ok(page);
        }
        if let Some(listed) = self.common_prefix(self.marker) {
            scan.skip_prefix(listed);
        }

        let mut last = String::new();
        let mut read_size = self.limit + 1;
        loop {
            let before = page.entries();
            let versions = scan.next_page(catalog, read_size.min(self.limit + 1 - before)).await?;
            if versions.is_empty() {
                return Ok(page);
            }
            for version in versions {
                let prefix = self.common_prefix(version.name());
                if prefix == Some(&last) {
                    continue;
                }
                if page.entries() == self.limit {
                    page.next = Some(last);
                    return Ok(page);
                }
                last = prefix.unwrap_or(version.name()).into();
                if prefix.is_some() {
                    scan.skip_prefix(&last);
                    page.prefixes.push(last.clone());
                } else {
                    page.records.push(version);
                }
            }
            read_size = LEAST_READ.max(2 * (page.entries() - before));
        }
    }
}
