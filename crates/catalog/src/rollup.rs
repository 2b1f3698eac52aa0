//! Reads that jump over the keys under a common prefix, as S3's listings do.

use crate::{CatalogError, Entry, Key, Record, Span, Store, key::encode_text, span::past};

/// The least that is read after a jump.
const LEAST_READ: usize = 8;
const FIRST_READ: usize = 8 * LEAST_READ;

/// Keys belong together if their texts are the same up to the first delimiter after a prefix.
#[derive(Clone, Debug)]
pub struct Rollup {
    /// The length of the prefix, with all that comes before it in a key.
    pub(crate) from: usize,
    /// As it is written in a key.
    pub(crate) delimiter: Vec<u8>,
}

impl Rollup {
    /// For the keys of [`Span::text`]. `None` if there is no delimiter.
    pub fn new<R: Record>(first: &impl Key, prefix: &str, delimiter: &str) -> Option<Self> {
        let mut rollup = Self {
            from: Span::text::<R>(first, prefix).start.len(),
            delimiter: Vec::new(),
        };
        encode_text(delimiter, &mut rollup.delimiter);
        (!delimiter.is_empty()).then_some(rollup)
    }

    /// The least key that sorts after `key`, and does not belong with it.
    pub(crate) fn next_after(&self, key: &[u8]) -> Vec<u8> {
        let rest = key.get(self.from..).unwrap_or_default();
        let text = rest.split(|&byte| byte == 0).next().unwrap_or_default();
        let mut windows = text.windows(self.delimiter.len());
        match windows.position(|window| window == self.delimiter) {
            Some(at) => past(key[..self.from + at + self.delimiter.len()].to_vec()),
            None => [key, &[0]].concat(),
        }
    }

    /// Moves the first entry of each kind in `page` to `found`, and the start of `unread` past them all.
    pub(crate) fn sift(&self, page: Vec<Entry>, unread: &mut Span, found: &mut Vec<Entry>) {
        for entry in page {
            if entry.key >= unread.start {
                unread.start = self.next_after(&entry.key);
                found.push(entry);
            }
        }
    }
}

/// For a store that has no call for it. Keys under a prefix are read in vain, so each read follows what the last found.
pub(crate) async fn skim_by_ranges(
    store: &(impl Store + ?Sized),
    span: &Span,
    rollup: &Rollup,
    limit: usize,
) -> Result<Vec<Entry>, CatalogError> {
    let mut found = Vec::new();
    let mut unread = span.clone();
    let mut read_size = FIRST_READ;
    while found.len() < limit {
        let before = found.len();
        let wanted = read_size.min(limit - before);
        let page = store.range(&unread, wanted).await?;
        let is_last = page.len() < wanted;
        rollup.sift(page, &mut unread, &mut found);
        if is_last {
            break;
        }
        read_size = LEAST_READ.max(2 * (found.len() - before));
    }
    Ok(found)
}
