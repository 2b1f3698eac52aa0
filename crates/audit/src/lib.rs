//! The audit log: one line of JSON for each S3 request and admin action.
//!
//! An [`Event`] has a field for each thing that may be logged, and none for a header, a query or a body. So no secret
//! gets in by mistake.

mod event;
mod log;
mod sink;

pub use event::Event;
pub use log::AuditLog;
