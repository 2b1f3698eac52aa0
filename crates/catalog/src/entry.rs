//! What a store holds: keys and values as bytes, each with its revision.

/// Counts a store's commits. Only its order has meaning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    /// When the key was last written.
    pub revision: Revision,
}

impl Entry {
    /// The least key that sorts after this one, at which the next page starts.
    pub(crate) fn next_key(&self) -> Vec<u8> {
        [&self.key[..], &[0]].concat()
    }
}
