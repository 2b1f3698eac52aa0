//! The catalogue as a node's gateway sees it: unavailable unless the node is a member.
//!
//! A blank or half-filled catalogue would tell clients that their objects do not exist.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use async_trait::async_trait;
use reweave_catalog::{
    Batch, Catalog, CatalogError, Check, Entry, Feed, Group, GroupCommit, Read, Revision, Rollup, Room, Span, Store,
    Table, records::Node,
};
use tokio::sync::mpsc;

pub(crate) struct Gate {
    node: String,
    catalog: Catalog,
    is_open: AtomicBool,
    openings: AtomicU64,
    /// The highest revision that the catalogue has given since the gate was opened.
    highest: AtomicU64,
    has_fallen: AtomicBool,
}

impl Gate {
    pub(crate) fn closed(node: &str, catalog: Catalog) -> Arc<Self> {
        Arc::new(Self {
            node: node.into(),
            catalog,
            is_open: AtomicBool::new(false),
            openings: AtomicU64::new(0),
            highest: AtomicU64::new(0),
            has_fallen: AtomicBool::new(false),
        })
    }

    /// Answers whenever the gate is open.
    pub(crate) fn catalog(self: &Arc<Self>) -> Catalog {
        Catalog::new(Gated {
            gate: self.clone(),
            opening: None,
        })
    }

    /// Answers from the next opening until the gate closes, and never again. It is for what remembers revisions, since
    /// a catalogue with another history may give the same ones to other commits.
    pub(crate) fn catalog_for_next_opening(self: &Arc<Self>) -> Catalog {
        Catalog::new(Gated {
            gate: self.clone(),
            opening: Some(self.openings.load(SeqCst) + 1),
        })
    }

    pub(crate) fn open(&self, revision: Revision) {
        self.openings.fetch_add(1, SeqCst);
        self.highest.store(revision.0, SeqCst);
        self.has_fallen.store(false, SeqCst);
        self.is_open.store(true, SeqCst);
    }

    pub(crate) fn close(&self) {
        self.is_open.store(false, SeqCst);
    }

    pub(crate) fn is_open(&self) -> bool {
        self.is_open.load(SeqCst)
    }

    /// Whether the catalogue's revision is, or for a commit has been, lower than one that it gave before.
    pub(crate) async fn has_revision_fallen(&self) -> Result<bool, CatalogError> {
        let floor = self.highest.load(SeqCst);
        self.note(floor, self.catalog.revision().await?);
        Ok(self.has_fallen.load(SeqCst))
    }

    /// `floor` was the highest revision before the call that gave this one.
    fn note(&self, floor: u64, Revision(revision): Revision) {
        self.highest.fetch_max(revision, SeqCst);
        self.has_fallen.fetch_or(revision < floor, SeqCst);
    }
}

struct Gated {
    gate: Arc<Gate>,
    opening: Option<u64>,
}

impl Gated {
    fn store(&self) -> Result<&dyn Store, CatalogError> {
        let gate = &self.gate;
        if gate.is_open() && self.opening.is_none_or(|opening| opening == gate.openings.load(SeqCst)) {
            return Ok(gate.catalog.store());
        }
        Err(self.closed())
    }

    fn closed(&self) -> CatalogError {
        let why = format!(
            "node {} is waiting to join its cluster; its log says why",
            self.gate.node
        );
        CatalogError::Unavailable(why)
    }

    /// A request begins with its key and its bucket. If one of those is missing, so may be the whole cluster, and the
    /// node's next check is seconds away.
    async fn confirm_absence(&self, key: &[u8]) -> Result<(), CatalogError> {
        let is_in = |table: Table| key.first() == Some(&(table as u8));
        let is_doubtful = is_in(Table::AccessKey) || is_in(Table::Bucket);
        if is_doubtful && self.gate.catalog.get::<Node>(&self.gate.node).await?.is_none() {
            return Err(self.closed());
        }
        Ok(())
    }
}

fn needs_a_record(batch: &Batch) -> bool {
    let mut checks = batch.checks.iter();
    checks.any(|check| matches!(check, Check::Is(_, Some(_)) | Check::Exists(_)))
}

#[async_trait]
#[deny(
    clippy::missing_trait_methods,
    reason = "a default would hide what the real store does"
)]
impl Store for Gated {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        let entry = self.store()?.get(key).await?;
        if entry.is_none() {
            self.confirm_absence(key).await?;
        }
        Ok(entry)
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        let entries = self.store()?.range(span, limit).await?;
        if entries.is_empty() {
            self.confirm_absence(&span.start).await?;
        }
        Ok(entries)
    }

    async fn read(&self, reads: &[Read]) -> Result<Vec<Vec<Entry>>, CatalogError> {
        let pages = self.store()?.read(reads).await?;
        for (read, _) in reads.iter().zip(&pages).filter(|(_, page)| page.is_empty()) {
            self.confirm_absence(&read.span.start).await?;
        }
        Ok(pages)
    }

    async fn skim(&self, span: &Span, rollup: &Rollup, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        self.store()?.skim(span, rollup, limit).await
    }

    async fn commit(&self, mut batch: Batch) -> Result<Option<Revision>, CatalogError> {
        // A new bucket in a catalogue whose loss has not been noticed yet would make a recovery refuse it.
        if !needs_a_record(&batch) {
            batch = batch.exists::<Node>(&self.gate.node);
        }
        let floor = self.gate.highest.load(SeqCst);
        let committed = self.store()?.commit(batch).await?;
        Ok(committed.inspect(|&revision| self.gate.note(floor, revision)))
    }

    async fn commit_group(&self, mut group: Group) -> Result<Option<GroupCommit>, CatalogError> {
        if !needs_a_record(&group.lead) {
            group.lead = group.lead.exists::<Node>(&self.gate.node);
        }
        let floor = self.gate.highest.load(SeqCst);
        let committed = self.store()?.commit_group(group).await?;
        Ok(committed.inspect(|commit| self.gate.note(floor, commit.revision)))
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        self.store()?.revision().await
    }

    async fn dump(&self, pages: mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        self.store()?.dump(pages).await
    }

    /// Known before the gate opens, so that the first upload is not let into a full catalogue.
    async fn room(&self) -> Result<Room, CatalogError> {
        self.gate.catalog.room().await
    }

    fn has_feed(&self) -> bool {
        self.gate.catalog.has_feed()
    }

    async fn follow(&self, after: Option<Revision>) -> Result<Option<Feed>, CatalogError> {
        self.store()?.follow(after).await
    }
}
