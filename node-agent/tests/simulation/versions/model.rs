//! What S3 documents of versions, as plain lists.

use std::{collections::BTreeMap, sync::Arc};

pub(super) const NULL: &str = "null";

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Version {
    pub(super) id: String,
    /// `None` for a delete marker.
    pub(super) bytes: Option<Arc<[u8]>>,
    pub(super) is_held: bool,
    /// It was written before the moment that a rewind goes to.
    pub(super) is_early: bool,
    /// Its key had no version when it was written.
    is_first: bool,
}

/// A line of a listing.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Entry {
    pub(super) key: String,
    pub(super) id: String,
    pub(super) is_marker: bool,
    pub(super) is_latest: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Mode {
    #[default]
    Off,
    Enabled,
    Suspended,
}

#[derive(Clone, Default)]
pub(super) struct Model {
    pub(super) mode: Mode,
    pub(super) has_lock: bool,
    /// Newest first.
    keys: BTreeMap<&'static str, Vec<Version>>,
}

impl Model {
    pub(super) fn versions(&self, key: &str) -> &[Version] {
        self.keys.get(key).map_or(&[], Vec::as_slice)
    }

    pub(super) fn current(&self, key: &str) -> Option<Arc<[u8]>> {
        self.versions(key).first()?.bytes.clone()
    }

    /// A put, or with no bytes a delete that names no version.
    pub(super) fn write(&mut self, key: &'static str, id: &str, bytes: Option<Arc<[u8]>>) {
        assert_eq!(id == NULL, self.mode != Mode::Enabled, "{key} got the id {id}");
        let versions = self.keys.entry(key).or_default();
        let is_first = versions.is_empty();
        versions.retain(|version| version.id != NULL || id != NULL);
        assert!(versions.iter().all(|version| version.id != id), "{id} was given twice");
        if bytes.is_some() || self.mode != Mode::Off {
            let version = Version {
                id: id.into(),
                bytes,
                is_held: false,
                is_early: false,
                is_first,
            };
            versions.insert(0, version);
        }
    }

    pub(super) fn remove(&mut self, key: &'static str, id: &str) {
        self.keys.entry(key).or_default().retain(|version| version.id != id);
    }

    pub(super) fn hold(&mut self, key: &'static str, id: &str, is_held: bool) {
        let mut versions = self.keys.entry(key).or_default().iter_mut();
        versions.find(|version| version.id == id).unwrap().is_held = is_held;
    }

    pub(super) fn mark_moment(&mut self) {
        for version in self.keys.values_mut().flatten() {
            version.is_early = true;
        }
    }

    /// What a rewind to the marked moment makes current.
    pub(super) fn rewound(&self, key: &str) -> Option<Arc<[u8]>> {
        let versions = self.versions(key);
        match (versions.iter().find(|version| version.is_early), versions.last()) {
            (Some(early), _) => early.bytes.clone(),
            (None, Some(oldest)) if oldest.is_first && oldest.id != NULL => None,
            (None, _) => self.current(key),
        }
    }

    pub(super) fn listing(&self) -> Vec<Entry> {
        let mut entries = Vec::new();
        for (key, versions) in &self.keys {
            entries.extend(versions.iter().enumerate().map(|(place, version)| Entry {
                key: (*key).into(),
                id: version.id.clone(),
                is_marker: version.bytes.is_none(),
                is_latest: place == 0,
            }));
        }
        entries
    }
}
