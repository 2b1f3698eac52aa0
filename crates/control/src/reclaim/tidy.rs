//! Clears up the stripes that gateways leave behind.

use std::collections::BTreeMap;

use futures::TryFutureExt;

use crate::{
    error::ControlError,
    failures::{Failures, Task},
    state::{Kind, StripeCache},
};

/// Seals the stripes of gateways that have moved on, and removes sealed stripes that never got a row.
///
/// A stripe is known to be left only while a later one of the same writer is open. So the last one of a gateway that
/// never returns stays open until a job seals it.
pub(crate) async fn tidy_stripes(stripes: &StripeCache, failures: &Failures) -> Result<(), ControlError> {
    let pass = failures.pass(Task::TidyStripes);
    let mut newest_by_writer = BTreeMap::new();
    let open = stripes.known().of_kind(Kind::Open);
    for stripe in open {
        if let Some(earlier) = newest_by_writer.insert(stripe.writer.clone(), stripe) {
            let item = format!("stripe {}", earlier.key);
            pass.attempt(item, stripes.seal(earlier).map_ok(drop)).await?;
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
