//! Clears up the stripes that gateways leave behind.

use std::collections::BTreeMap;

use futures::TryFutureExt;
use reweave_catalog::records::WriterName;

use crate::{
    error::ControlError,
    failures::{Failures, Task},
    state::{Kind, StripeCache},
};

/// Seals the stripes of gateways that have moved on, and removes sealed stripes that never got a row.
///
/// A stripe is known to be left only while a later one of the same gateway is open. So the last ones of a gateway that
/// never returns stay open until a job seals them.
pub(crate) async fn tidy_stripes(stripes: &StripeCache, failures: &Failures) -> Result<(), ControlError> {
    let pass = failures.pass(Task::TidyStripes);
    let mut later_by_gateway: BTreeMap<&str, Vec<WriterName>> = BTreeMap::new();
    let open = stripes.known().of_kind(Kind::Open);
    for stripe in open.iter().rev() {
        let writer = WriterName::parse(stripe.writer.as_deref().unwrap_or_default());
        let later = later_by_gateway.entry(writer.gateway()).or_default();
        if later.iter().any(|&later| writer.is_replaced_by(later)) {
            let item = format!("stripe {}", stripe.key);
            pass.attempt(item, stripes.seal(stripe.clone()).map_ok(drop)).await?;
        } else {
            later.push(writer);
        }
    }
    let empty = stripes.known().of_kind(Kind::Empty);
    for stripe in empty {
        let item = format!("stripe {}", stripe.key);
        pass.attempt(item, stripes.remove_if_unreferenced(stripe.key).map_ok(drop))
            .await?;
    }
    pass.end();
    Ok(())
}
