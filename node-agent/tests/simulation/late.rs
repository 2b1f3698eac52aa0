//! A commit reaches the catalogue long after its gateway has given it up.

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use reweave_catalog::{Batch, Catalog, CatalogError, Entry, Group, GroupCommit, Revision, Span, Store};
use tokio::sync::mpsc;

use crate::{
    harness::{
        network::Host,
        s3::{self, Request, root_key},
        world::World,
    },
    simulate,
};

/// While `held` is set, commits go no further than that.
struct Delaying {
    host: Host,
    held: Arc<Mutex<Option<Vec<Group>>>>,
}

impl Delaying {
    fn hold(&self, group: &Group) -> Result<(), CatalogError> {
        let mut held = self.held.lock();
        let Some(held) = &mut *held else { return Ok(()) };
        held.push(group.clone());
        Err(CatalogError::Unavailable("no answer".into()))
    }
}

#[async_trait]
impl Store for Delaying {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        self.host.get(key).await
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        self.host.range(span, limit).await
    }

    async fn commit(&self, lead: Batch) -> Result<Option<Revision>, CatalogError> {
        let riders = Vec::new();
        let group = Group { lead, riders };
        self.hold(&group)?;
        self.host.commit(group.lead).await
    }

    async fn commit_group(&self, group: Group) -> Result<Option<GroupCommit>, CatalogError> {
        self.hold(&group)?;
        self.host.commit_group(group).await
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        self.host.revision().await
    }

    async fn dump(&self, pages: mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        self.host.dump(pages).await
    }

    fn has_feed(&self) -> bool {
        self.host.has_feed()
    }
}

async fn overtake(late: Request) {
    let world = World::with_all_nodes("rs-2-1", &[2; 3], 16).await;
    let host = world.observer.named("slow");
    let held = Arc::new(Mutex::new(None));
    let delaying = Delaying {
        host: host.clone(),
        held: held.clone(),
    };
    let _gateways = [
        s3::serve_on(&host, Catalog::new(delaying)),
        s3::serve(&world.observer.named("quick")),
    ];
    let send = async |request: Request, gateway| request.send(&world.observer, gateway, &root_key()).await;
    for request in [
        Request::new("PUT", "/data"),
        Request::new("PUT", "/data/key").body("old"),
    ] {
        assert!(send(request, "slow").await.is_success());
    }

    *held.lock() = Some(Vec::new());
    assert_eq!(send(late, "slow").await.status, 503);
    let later = Request::new("PUT", "/data/key").body("later");
    assert!(send(later, "quick").await.is_success());

    let groups = held.lock().take().unwrap();
    assert!(groups.iter().any(|group| !group.riders.is_empty()));
    for group in groups {
        host.commit_group(group).await.unwrap();
    }
    assert_eq!(send(Request::new("GET", "/data/key"), "quick").await.body, b"later");
}

#[test]
fn it_undoes_no_write_that_came_after_it() {
    for (method, body) in [("DELETE", ""), ("PUT", ""), ("PUT", "late")] {
        simulate(0, move || overtake(Request::new(method, "/data/key").body(body)));
    }
}
