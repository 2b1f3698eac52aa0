//! Stops new bytes from reaching draining nodes. Their chunks are moved by `repair`.

use crate::{
    error::ControlError,
    state::{Kind, Monitor, StripeCache},
};

/// Seals the open stripes that have a chunk on a draining node.
pub(crate) async fn seal_for_drains(monitor: &Monitor, stripes: &StripeCache) -> Result<(), ControlError> {
    let health = monitor.observe().await?;
    let open = stripes.known().of_kind(Kind::Open);
    for stripe in open {
        if stripe.chunks.iter().any(|chunk| health.is_draining(chunk.volume)) {
            stripes.seal(stripe).await?;
        }
    }
    Ok(())
}
