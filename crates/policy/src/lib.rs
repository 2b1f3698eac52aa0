//! Access policies, in the language of S3's bucket policies. Nothing here does I/O or reads a clock.
//!
//! [`AccessPolicy::parse`] refuses all that it does not understand, since a Deny that was skipped would allow.
//! [`AccessPolicy::decide`] then answers one [`Question`]: may this [`Identity`] do this [`Action`], given these [`Facts`]?
//!
//! A browser's upload carries a [`FormPolicy`], which has a language of its own.

mod action;
mod condition;
mod fact;
mod form;
mod json;
mod pattern;
mod policy;
mod principal;
mod statement;

pub use action::{Action, Level};
pub use fact::{Carrier, Fact, Facts};
pub use form::{FormPolicy, FormRefusal};
pub use pattern::matches_wildcards;
pub use policy::{AccessPolicy, BadPolicy, Decision, Holder, Question};
pub use principal::{ACCOUNT, Identity};
