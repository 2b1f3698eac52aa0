//! Refuses requests that would add to a full catalogue, by a verdict that is kept fresh in the background.

use std::{convert::Infallible, time::Duration};

use parking_lot::Mutex;
use reweave_catalog::{Catalog, Room};
use s3s::{S3Error, S3ErrorCode, S3Result};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

const EVERY: Duration = Duration::from_secs(1);
/// While there is little room and requests keep coming. etcd measures itself no more often.
const WHEN_PRESSED: Duration = Duration::from_millis(100);
/// Long enough to give up on a silent member of etcd.
const LOOK_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct Admission {
    catalog: Catalog,
    room: Mutex<Room>,
    pressed: Notify,
}

impl Admission {
    pub(crate) fn new(catalog: &Catalog) -> Self {
        Self {
            catalog: catalog.clone(),
            room: Mutex::default(),
            pressed: Notify::new(),
        }
    }

    /// For a request that adds to the catalogue and frees nothing.
    pub(crate) fn check(&self) -> S3Result<()> {
        let room = self.room.lock();
        if *room == Room::Little {
            self.pressed.notify_one();
        }
        match room.refusal() {
            Some(why) => Err(S3Error::with_message(S3ErrorCode::ServiceUnavailable, why)),
            None => Ok(()),
        }
    }

    /// The last verdict stands if the catalogue does not answer.
    pub(crate) async fn look(&self) {
        let Ok(Ok(room)) = timeout(LOOK_TIMEOUT, self.catalog.room()).await else {
            return;
        };
        let refusal = room.refusal();
        let before = std::mem::replace(&mut *self.room.lock(), room);
        match (before.refusal(), refusal) {
            (None, Some(why)) => tracing::warn!("refusing uploads: {why}"),
            (Some(_), None) => tracing::info!("the catalogue has room for uploads again"),
            _ => {}
        }
    }

    pub(crate) async fn keep_looking(&self) -> Infallible {
        loop {
            sleep(WHEN_PRESSED).await;
            let _ = timeout(EVERY - WHEN_PRESSED, self.pressed.notified()).await;
            self.look().await;
        }
    }
}
