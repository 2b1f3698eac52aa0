//! The cluster's own record.

use reweave_catalog::{
    Batch, Catalog,
    records::{Cluster, Node, Settings},
};
use reweave_datapath::Members;
use reweave_placement::Placer;
use reweave_types::ClusterId;

use crate::error::ControlError;

/// Makes the cluster's record, or gives the cluster that exists these settings for its new stripes.
pub async fn establish(catalog: &Catalog, settings: &Settings) -> Result<ClusterId, ControlError> {
    settings.check().map_err(ControlError::Invalid)?;
    loop {
        let old = catalog.get::<Cluster>(&()).await?;
        let id = old.as_ref().map_or_else(ClusterId::random, |old| old.id);
        if let Some(old) = &old {
            if old.settings == *settings {
                return Ok(id);
            }
            check_change(catalog, &old.settings, settings).await?;
        }

        let settings = settings.clone();
        let batch = Batch::default()
            .expect::<Cluster>(&(), old.map(|old| old.revision))
            .put(&(), &Cluster { id, settings });
        if catalog.commit(batch).await?.is_some() {
            return Ok(id);
        }
    }
}

async fn check_change(catalog: &Catalog, old: &Settings, new: &Settings) -> Result<(), ControlError> {
    if old.failure_domain != new.failure_domain && !catalog.all::<Node>().await?.is_empty() {
        return Err(ControlError::Invalid(format!(
            "this cluster's failure domain is {} and cannot become {}; set it back",
            old.failure_domain, new.failure_domain
        )));
    }

    // A cluster that is still waiting for its nodes has nothing to lose by new settings.
    let nodes = Members::load(catalog).await?.placeable();
    if Placer::new(nodes.clone(), old.shape(), old.placement).is_ok()
        && let Err(error) = Placer::new(nodes, new.shape(), new.placement)
    {
        return Err(ControlError::Invalid(format!("cannot place {}: {error}", new.code)));
    }
    Ok(())
}
