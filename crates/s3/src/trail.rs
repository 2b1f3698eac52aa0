//! What is learnt of a request on its way, for its metrics and its line in the audit log.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use reweave_audit::{AuditLog, Event};

use crate::access::Caller;

/// It travels in the request's extensions. The line is written when the last clone is dropped, so a request whose client
/// has left gets one too.
#[derive(Clone, Default)]
pub(crate) struct Trail(Arc<Shared>);

#[derive(Default)]
struct Shared {
    operation: OnceLock<String>,
    log: AuditLog,
    /// `None` if there is no log.
    event: Option<Mutex<Event>>,
}

impl Trail {
    /// For a request whose operation is not known.
    pub(crate) const REFUSED: &str = "Refused";

    pub(crate) fn new(log: &AuditLog) -> Self {
        Self(Arc::new(Shared {
            operation: OnceLock::new(),
            log: log.clone(),
            event: log.is_on().then(|| Event::new("s3", Self::REFUSED).into()),
        }))
    }

    pub(crate) fn operation(&self) -> Option<&str> {
        self.0.operation.get().map(String::as_str)
    }

    pub(crate) fn name_operation(&self, name: &str) {
        let _ = self.0.operation.set(name.into());
        self.note(|event| event.operation = name.into());
    }

    pub(crate) fn name_caller(&self, caller: &Caller) {
        self.note(|event| {
            event.caller = match caller {
                Caller::Anonymous => Some("anonymous".into()),
                Caller::Root => Some("root".into()),
                _ => caller.identity().arn(),
            };
            event.subject = caller.session().map(|session| session.subject.clone());
        });
    }

    /// It costs nothing if there is no log.
    pub(crate) fn note<T>(&self, change: impl FnOnce(&mut Event) -> T) -> Option<T> {
        self.0.event.as_ref().map(|event| change(&mut event.lock()))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if let Some(event) = &mut self.event {
            self.log.record(event.get_mut());
        }
    }
}
