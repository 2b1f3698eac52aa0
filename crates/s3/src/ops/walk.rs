//! One page of a bucket's keys, with those that share a prefix up to a delimiter rolled into one entry.

use reweave_catalog::{Catalog, CatalogError, Found, Record, Span};
use reweave_types::BucketId;

/// The least that is read after a jump over a common prefix.
const LEAST_READ: usize = 8;
const FIRST_READ: usize = 8 * LEAST_READ;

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
        let at = key.get(self.prefix.len()..)?.find(self.delimiter)?;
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
        let mut last = self.marker.to_owned();
        // Keys under a common prefix are read in vain, so with a delimiter each read follows what the last one listed.
        let mut read_size = if self.delimiter.is_empty() {
            usize::MAX
        } else {
            FIRST_READ
        };
        loop {
            let listed_before = page.entries();
            // One more than fits shows whether the page is the last.
            let wanted = read_size.min(self.limit - listed_before + 1);
            let records = catalog.page::<R>(&unread, wanted).await?;
            let exhausted = records.len() < wanted;

            for found in records {
                let prefix = self.common_prefix(name(&found));
                let covered = match prefix {
                    Some(prefix) => Span::text::<R>(&self.bucket, prefix),
                    None => Span::under::<R>(&found.key),
                };
                unread = unread.beyond(covered);

                let already_listed = prefix.is_some_and(|prefix| prefix <= last.as_str());
                if already_listed {
                    continue;
                }
                if page.entries() == self.limit {
                    page.next = Some(last);
                    return Ok(page);
                }
                last = prefix.unwrap_or(name(&found)).to_owned();
                match prefix {
                    Some(_) => page.prefixes.push(last.clone()),
                    None => page.records.push(found),
                }
            }

            if exhausted {
                return Ok(page);
            }
            read_size = LEAST_READ.max(2 * (page.entries() - listed_before));
        }
    }
}
