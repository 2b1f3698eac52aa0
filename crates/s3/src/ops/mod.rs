//! S3's operations. Each is a function, and `dispatch` lists them all.
//!
//! s3s has checked only who the caller is. Each operation checks the caller's right itself: with a `permit` if it is
//! about a bucket that exists.

mod dispatch;

// The operations. None imports another.
mod acl;
mod bucket;
mod complete;
mod copy;
mod cors;
mod delete;
mod get;
mod get_attributes;
mod lifecycle;
mod list;
mod list_versions;
mod lock;
mod multipart;
mod put;
mod tagging;
mod versioning;

// What they share.
mod attributes;
mod commit;
mod conditions;
mod context;
mod copy_source;
mod expiry;
mod listing;
mod lock_terms;
mod permit;
mod read;
mod reply;
mod store;
mod version;
mod walk;

pub(crate) use bucket::BucketXml;
pub(crate) use context::Ops;
pub(crate) use dispatch::drop_empty_headers;
pub(crate) use list_versions::EntryOrder;
