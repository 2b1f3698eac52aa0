//! Identity tokens, as OpenID Connect issuers and Kubernetes sign them. Nothing here does I/O or reads a clock.
//!
//! A [`Token`] says who its issuer is. Only [`Token::verify`], with that issuer's [`KeySet`], says whom it is about.

mod keys;
mod token;

pub use keys::KeySet;
pub use token::{BadToken, Token};
