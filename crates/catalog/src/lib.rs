//! What is where: the only truth about a cluster.
//!
//! A [`Store`] is an ordered key-value map that changes by conditional batches; redb, etcd and PostgreSQL implement it.
//! A [`Catalog`] reads and writes typed, versioned [`records`] in one. A [`Keyring`] seals the secrets among them.
//! A [`Movable`] goes with the catalogue from one store to another. An object's versions change through [`Latest`] and
//! [`Removable`].

mod batch;
mod catalog;
mod embedded;
mod entry;
mod erase;
mod error;
mod etcd;
mod feed;
mod group;
mod key;
mod keyring;
mod movable;
mod postgres;
mod principals;
mod read;
mod record;
pub mod records;
mod rollup;
mod room;
mod span;
mod store;
mod versions;

pub use batch::{Batch, Check, MAX_BATCH};
pub use catalog::Catalog;
pub use embedded::Embedded;
pub use entry::{Entry, Revision};
pub use error::CatalogError;
pub use etcd::{Etcd, EtcdMember, EtcdStatus, EtcdTls, EtcdUsage};
pub use feed::{Change, Commit, Feed};
pub use group::{Group, GroupCommit, Ride, Rider, Seats};
pub use key::Key;
pub use keyring::Keyring;
pub use movable::{Address, Connector, Movable};
pub use postgres::Postgres;
pub use principals::misnamed_key;
pub use read::{Answers, Read};
pub use record::{Found, Record, Table};
pub use rollup::Rollup;
pub use room::Room;
pub use span::Span;
pub use store::Store;
pub use versions::{Latest, Push, Removable, VersionScan, find_version};
