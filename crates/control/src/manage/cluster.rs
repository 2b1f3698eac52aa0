//! The cluster's own record, and its rules for all buckets.

use reweave_catalog::{
    Batch, Catalog, CatalogError,
    records::{Cluster, ClusterRules, Filling, Format, Node, Settings, VersionedCluster},
};
use reweave_datapath::Members;
use reweave_types::ClusterId;

use crate::{error::ControlError, term::Term};

/// Makes the cluster's record, or gives the cluster that exists these settings for its new stripes.
pub async fn establish(catalog: &Catalog, settings: &Settings) -> Result<ClusterId, ControlError> {
    establish_in(Format::NEWEST, catalog, settings).await
}

/// As [`establish`], for nodes that may know only an older format. A cluster that exists keeps its own.
pub async fn establish_in(format: Format, catalog: &Catalog, settings: &Settings) -> Result<ClusterId, ControlError> {
    settings.check().map_err(ControlError::Invalid)?;
    loop {
        let old = catalog.get::<VersionedCluster>(&()).await?;
        let id = old.as_ref().map_or_else(ClusterId::random, |old| old.cluster.id);
        if let Some(old) = &old {
            if old.cluster.settings == *settings {
                return Ok(id);
            }
            check_change(catalog, &old.cluster.settings, settings).await?;
        }

        let format = old.as_ref().map_or(format, |old| old.format);
        if format < settings.least_format() {
            return Err(ControlError::Invalid(format!(
                "older nodes cannot read {}; keep the present code until the cluster has format {}",
                settings.code,
                settings.least_format() as u8
            )));
        }

        let settings = settings.clone();
        let new = VersionedCluster {
            cluster: Cluster { id, settings },
            format,
        };
        let batch = Batch::default()
            .expect::<Cluster>(&(), old.map(|old| old.revision))
            .expect::<Filling>(&(), None)
            .put(&(), &new);
        if catalog.commit(batch).await?.is_some() {
            return Ok(id);
        }
        if catalog.get::<Filling>(&()).await?.is_some() {
            let why = "a restore or a recovery is filling it, or a move; if that was cut short, run it again";
            return Err(CatalogError::Refused(why.into()).into());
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
    if old.placer(nodes.clone()).is_ok()
        && let Err(error) = new.placer(nodes)
    {
        return Err(ControlError::Invalid(format!("cannot place {}: {error}", new.code)));
    }
    Ok(())
}

pub(crate) async fn rules(catalog: &Catalog) -> Result<ClusterRules, CatalogError> {
    let found = catalog.get::<ClusterRules>(&()).await?;
    Ok(found.map(|found| found.record).unwrap_or_default())
}

pub(crate) async fn set_rules(term: &Term, change: impl FnOnce(&mut ClusterRules)) -> Result<(), ControlError> {
    let old = rules(term.catalog()).await?;
    let mut new = old.clone();
    change(&mut new);
    if new.default_encryption.is_some() && old.default_encryption.is_none() {
        require_second_format(term.catalog(), "encryption").await?;
    }
    if new != old {
        term.commit(Batch::default().put(&(), &new)).await?;
    }
    // An object that a gateway stored in the clear meanwhile would stay so.
    if new.default_encryption != old.default_encryption {
        tokio::time::sleep(ClusterRules::LEASE).await;
    }
    Ok(())
}

/// `what` names a feature that older members could not read.
pub(crate) async fn require_second_format(catalog: &Catalog, what: &str) -> Result<(), ControlError> {
    if catalog.format().await? < Some(Format::V2) || !catalog.has_feed() {
        let why = format!("{what} needs the cluster to be in format 2; finish its upgrade");
        return Err(ControlError::Invalid(why));
    }
    Ok(())
}
