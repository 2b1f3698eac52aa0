//! Compares the disks with the catalogue: it finds damaged chunks and stray files, takes back old copies, and works
//! out which objects are lost. Nothing here rebuilds or deletes a file.

mod adopt;
mod damage;
mod inventory;
mod losses;
mod lost_objects;
mod verify;

pub(crate) use adopt::Adopter;
pub(crate) use damage::DamageChecker;
pub(crate) use inventory::Inventory;
pub(crate) use losses::Losses;
pub(crate) use lost_objects::deleted_blobs;
pub use lost_objects::{Lost, LostObject};
pub(crate) use verify::{Verdict, Verifier};
