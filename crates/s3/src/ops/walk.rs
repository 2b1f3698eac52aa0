//! One page of a bucket's keys, with those that share a prefix up to a delimiter rolled into one entry.

use reweave_catalog::{Catalog, CatalogError, Found, Record, Rollup, Span};
use reweave_types::BucketId;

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

    /// `passed` ends where the page starts. The cost follows the entries listed, not the keys under their prefixes.
    pub(super) async fn run<R: Record>(
        &self,
        catalog: &Catalog,
        passed: Span,
        name: fn(&Found<R>) -> &str,
    ) -> Result<Page<R>, CatalogError> {
        let mut page = Page {
            records: Vec::new(),
            prefixes: Vec::new(),
            next: None,
        };
        if self.limit == 0 {
            return Ok(page);
        }

        let mut unread = Span::text::<R>(&self.bucket, self.prefix).beyond(passed);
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
}
