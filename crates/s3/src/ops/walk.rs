//! One page of a bucket's keys, with those that share a prefix up to a delimiter rolled into one entry.

use reweave_catalog::{Catalog, CatalogError, Found, Record, Span};
use reweave_types::BucketId;

/// The least that is read after a jump over a common prefix.
const LEAST_READ: usize = 8;

pub(super) struct Walk<'a> {
    pub(super) bucket: BucketId,
    pub(super) prefix: &'a str,
    pub(super) delimiter: &'a str,
    /// A common prefix is listed only if it sorts after this.
    pub(super) marker: &'a str,
    pub(super) most: usize,
}

pub(super) struct Page<R: Record> {
    pub(super) records: Vec<Found<R>>,
    pub(super) prefixes: Vec<String>,
    /// The last key or prefix, if there are more.
    pub(super) next: Option<String>,
}

impl Walk<'_> {
    fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        let at = key
            .get(self.prefix.len()..)
            .filter(|_| !self.delimiter.is_empty())?
            .find(self.delimiter)?;
        Some(&key[..self.prefix.len() + at + self.delimiter.len()])
    }

    /// `passed` ends where the page starts. The cost follows the entries listed, not the keys under their prefixes.
    pub(super) async fn run<R: Record>(
        &self,
        catalog: &Catalog,
        passed: Span,
        name: fn(&R::Key) -> &str,
    ) -> Result<Page<R>, CatalogError> {
        let mut span = Span::text::<R>(&self.bucket, self.prefix).beyond(passed);
        let mut page = Page {
            records: Vec::new(),
            prefixes: Vec::new(),
            next: None,
        };
        let (mut last, mut appetite) = (
            self.marker.to_owned(),
            if self.delimiter.is_empty() {
                usize::MAX
            } else {
                8 * LEAST_READ
            },
        );
        if self.most == 0 {
            return Ok(page);
        }
        loop {
            let listed = page.records.len() + page.prefixes.len();
            let limit = appetite.min(self.most - listed + 1);
            let batch = catalog.page::<R>(&span, limit).await?;
            let exhausted = batch.len() < limit;
            for found in batch {
                let prefix = self.common_prefix(name(&found.key));
                span = span.beyond(prefix.map_or_else(
                    || Span::under::<R>(&found.key),
                    |prefix| Span::text::<R>(&self.bucket, prefix),
                ));
                if prefix.is_some_and(|prefix| prefix <= last.as_str()) {
                    continue;
                }
                if page.records.len() + page.prefixes.len() == self.most {
                    return Ok(Page {
                        next: Some(last),
                        ..page
                    });
                }
                last = prefix.unwrap_or(name(&found.key)).to_owned();
                match prefix {
                    Some(_) => page.prefixes.push(last.clone()),
                    None => page.records.push(found),
                }
            }
            if exhausted {
                break;
            }
            appetite = LEAST_READ.max(2 * (page.records.len() + page.prefixes.len() - listed));
        }
        Ok(page)
    }
}
