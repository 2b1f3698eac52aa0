//! Has a control loop move its catalogue to where the spec wants it.

use std::{convert::Infallible, time::Duration};

use parking_lot::Mutex;
use reweave_catalog::Address;
use reweave_control::{Control, ControlError, MoveStatus, Phase};
use tokio::time::sleep;

use crate::problem::{Problem, Reason};

const LOOK_EVERY: Duration = Duration::from_secs(1);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Moving {
    destination: Mutex<Option<Address>>,
    progress: Mutex<Option<Problem>>,
}

impl Moving {
    pub(crate) fn set_destination(&self, destination: Option<Address>) {
        *self.destination.lock() = destination;
    }

    pub(crate) fn progress(&self) -> Option<Problem> {
        self.progress.lock().clone()
    }

    pub(super) async fn run(&self, control: &Control) -> Infallible {
        // By this loop, or by the last leader's.
        let mut may_have_begun = true;
        loop {
            let destination = self.destination.lock().clone();
            let is_in_etcd = control.catalog().etcd().is_some();
            let Some(destination) = destination.filter(|_| is_in_etcd) else {
                if is_in_etcd && may_have_begun {
                    may_have_begun = !self.end_unwanted(control).await;
                }
                sleep(LOOK_EVERY).await;
                continue;
            };
            may_have_begun = true;
            let why = match self.attempt(control, &destination).await {
                Ok(None) => continue,
                Ok(Some(why)) => why,
                Err(error) => error.to_string(),
            };
            *self.progress.lock() = Some(Problem::new(Reason::MoveFailed, format!("{why}; etcd stays in charge")));
            sleep(PAUSE_AFTER_FAILURE).await;
        }
    }

    /// A move must not go on to a database that no Secret names any more. True once none is under way.
    async fn end_unwanted(&self, control: &Control) -> bool {
        *self.progress.lock() = None;
        matches!(control.cancel_move().await, Ok(_) | Err(ControlError::NotFound(_)))
    }

    /// Returns why the move has failed, or nothing if the destination has changed.
    async fn attempt(&self, control: &Control, destination: &Address) -> Result<Option<String>, ControlError> {
        let mut status = match control.move_catalog(destination).await {
            // One that was started with an earlier Secret may be in the way.
            Err(ControlError::Invalid(_)) if control.cancel_move().await.is_ok() => return Ok(None),
            status => status?,
        };
        while status.phase != Phase::Failed {
            *self.progress.lock() = Some(Problem::new(Reason::MovingCatalog, describe(&status)));
            sleep(LOOK_EVERY).await;
            if self.destination.lock().as_ref() != Some(destination) {
                return Ok(None);
            }
            let Some(latest) = control.move_status().await? else {
                return Ok(Some("etcd has run out of room".into()));
            };
            status = latest;
        }
        Ok(Some(status.message))
    }
}

fn describe(status: &MoveStatus) -> String {
    let copied = format!("{} records have been copied to PostgreSQL", status.records);
    match status.message.as_str() {
        "" => copied,
        why => format!("{copied}; the move has started again, because {why}"),
    }
}
