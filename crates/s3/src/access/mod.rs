//! Who is asking, and whether they may.
//!
//! s3s checks a signature with the secret that `keys` gives it, and `keys` then finds the `caller`, who may have a
//! `session`. Each thing that the request wants to do is an `ask`. The `verdict` on one is a pure function of the
//! caller, the bucket and the `facts` that policies can name.

mod ask;
mod caller;
mod facts;
mod hooks;
mod keys;
mod session;
mod verdict;

pub(crate) use ask::{Ask, Requester, Signed, Stage};
pub(crate) use caller::Caller;
pub(crate) use hooks::Hooks;
pub(crate) use keys::{Keys, RecentKeys};
pub(crate) use session::Session;
pub(crate) use verdict::{Basis, Case};
