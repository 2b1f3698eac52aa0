//! What is wrong, as a condition tells it to people.

/// Why something does not hold, with its remedy.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Problem {
    pub(crate) reason: Reason,
    pub(crate) message: String,
}

impl Problem {
    pub(crate) fn new(reason: Reason, message: impl ToString) -> Self {
        Self {
            reason,
            message: message.to_string(),
        }
    }
}

/// The `reason` of a condition or an event. Users' scripts match these names, so they do not change.
#[derive(Clone, Copy, Debug, PartialEq, strum::IntoStaticStr)]
pub(crate) enum Reason {
    AgentsDown,
    ArchiveBehind,
    AuthorityMissing,
    BackupFailed,
    BackupPending,
    BucketMissing,
    Cancelled,
    CatalogFull,
    CatalogLost,
    CatalogSuperseded,
    CatalogUnavailable,
    ChunksLeft,
    ClusterMissing,
    ClusterUnavailable,
    Destroying,
    DiskFailed,
    DiskUnmountable,
    DiskUnreadable,
    DomainDisrupted,
    Draining,
    EarlierClusterRemains,
    Emptying,
    Held,
    InvalidSecret,
    InvalidSpec,
    LabelChanged,
    LabelMissing,
    Locked,
    MemberDown,
    MoveFailed,
    MovingCatalog,
    NameTaken,
    NamespaceNotAllowed,
    NoEndpoints,
    NoNodes,
    NoQuorum,
    NodeSlow,
    Recovering,
    RecoveryFailed,
    RedundancyLow,
    Refused,
    ReplacingMember,
    RestoreFailed,
    Retiring,
    SecretMissing,
    SeveralDomainsDown,
    StepFailed,
    StorageClassMissing,
    StripesDegraded,
    StripesUnreadable,
    TooFewFailureDomains,
    TooFewZones,
    Unwritable,
    Upgrading,
    VolumeMissing,
}

/// Up to a few names, for a message.
pub(crate) fn short_list(names: &[String]) -> String {
    match names.split_at_checked(5) {
        Some((first, rest)) if !rest.is_empty() => format!("{} and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
