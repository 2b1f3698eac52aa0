//! S3's operations. Each is a function, and `dispatch` lists them all.
//!
//! s3s has checked only the signature. Each operation is handed what its request asks, and can get at its bucket only
//! with a `permit` for that.

mod dispatch;

// The operations. None imports another.
mod acl;
mod bucket;
mod complete;
mod copy;
mod cors;
mod delete;
mod encryption;
mod get;
mod get_attributes;
mod lifecycle;
mod list;
mod list_versions;
mod lock;
mod multipart;
mod part;
mod policy;
mod put;
mod tagging;
mod versioning;

// What they share.
mod attributes;
mod canned;
mod cipher;
mod commit;
mod conditions;
mod context;
mod copy_source;
mod description;
mod expiry;
mod listing;
mod lock_terms;
mod permit;
mod read;
mod reply;
mod sse;
mod store;
mod version;
mod walk;

pub(crate) use attributes::tagging_header;
pub(crate) use bucket::BucketXml;
pub(crate) use canned::not_supported as acl_not_supported;
pub(crate) use context::Ops;
pub(crate) use dispatch::drop_empty_headers;
pub(crate) use list_versions::EntryOrder;
