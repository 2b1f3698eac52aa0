//! What is where: the only truth about a cluster.
//!
//! A [`Store`] is an ordered key-value map that changes by conditional batches; redb, etcd and PostgreSQL implement it.
//! A [`Catalog`] reads and writes typed, versioned [`records`] in one.

mod catalog;
mod embedded;
mod etcd;
mod key;
mod postgres;
pub mod records;
mod store;

pub use catalog::{Catalog, Found, Record, Table};
pub use embedded::Embedded;
pub use etcd::{Etcd, EtcdMember, EtcdStatus, EtcdTls};
pub use key::{Key, Span};
pub use postgres::Postgres;
pub use store::{Batch, CatalogError, Check, Entry, MAX_BATCH, Revision, Store};
