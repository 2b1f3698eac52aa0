//! What the tests share.

mod command;
mod dev;
mod files;
mod wait;

pub(crate) use command::{assert_fails, assert_succeeds, json_output, reweave, string, text_output};
pub(crate) use dev::Dev;
pub(crate) use files::{block_node, chunk_files, edit, noise, remove_node, remove_rack, stripe_of};
pub(crate) use wait::eventually;
