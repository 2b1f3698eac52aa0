//! Encryption at rest.
//!
//! Each upload has its own [`DataKey`]. A [`Sealer`] cuts its bytes into segments and seals each, before they are coded.
//! So repair, scrubs and compaction need no key. The data key is stored only in an envelope, wrapped by one of the
//! [`MasterKeys`] or by a [`CustomerKey`]. Rotating a master key therefore changes records, and no chunk.

mod data_key;
mod error;
mod files;
mod master;
mod segments;
mod vault;
mod wrap;

pub use data_key::DataKey;
pub use error::{KeyError, Tampered};
pub use files::{KeyFiles, random_key_line};
pub use master::MasterKeys;
pub use segments::{Opener, Place, Sealer};
pub use vault::{Vault, VaultInput};
pub use wrap::CustomerKey;
