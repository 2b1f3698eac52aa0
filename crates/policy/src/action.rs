//! What a policy can allow or deny, and the least right that includes each.

use crate::pattern::matches_wildcards;

/// The rights that a key can be granted in a bucket. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Read,
    Write,
    Owner,
}

macro_rules! actions {
    ($($level:ident: [$($action:ident,)*],)*) => {
        /// Named as in a policy, after the `s3:`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
        #[non_exhaustive]
        pub enum Action {
            $($($action,)*)*
        }

        impl Action {
            pub fn level(self) -> Level {
                match self {
                    $($(Self::$action)|* => Level::$level,)*
                }
            }
        }
    };
}

actions! {
    Read: [
        GetBucketAcl,
        GetBucketCORS,
        GetBucketLocation,
        GetBucketObjectLockConfiguration,
        GetBucketOwnershipControls,
        GetBucketPolicyStatus,
        GetBucketPublicAccessBlock,
        GetBucketTagging,
        GetBucketVersioning,
        GetEncryptionConfiguration,
        GetLifecycleConfiguration,
        GetObject,
        GetObjectAcl,
        GetObjectAttributes,
        GetObjectLegalHold,
        GetObjectRetention,
        GetObjectTagging,
        GetObjectVersion,
        GetObjectVersionAcl,
        GetObjectVersionAttributes,
        GetObjectVersionTagging,
        ListAllMyBuckets,
        ListBucket,
        ListBucketMultipartUploads,
        ListBucketVersions,
        ListMultipartUploadParts,
    ],
    Write: [
        AbortMultipartUpload,
        DeleteObject,
        DeleteObjectTagging,
        DeleteObjectVersion,
        DeleteObjectVersionTagging,
        PutObject,
        PutObjectAcl,
        PutObjectLegalHold,
        PutObjectRetention,
        PutObjectTagging,
        PutObjectVersionAcl,
        PutObjectVersionTagging,
    ],
    Owner: [
        BypassGovernanceRetention,
        CreateBucket,
        DeleteBucket,
        DeleteBucketPolicy,
        GetBucketPolicy,
        PutBucketAcl,
        PutBucketCORS,
        PutBucketObjectLockConfiguration,
        PutBucketOwnershipControls,
        PutBucketPolicy,
        PutBucketPublicAccessBlock,
        PutBucketTagging,
        PutBucketVersioning,
        PutEncryptionConfiguration,
        PutLifecycleConfiguration,
    ],
}

/// S3's actions for operations that are not served. Policies that were written for S3 name them, to no effect.
const UNSERVED: &[&str] = &[
    "DeleteBucketWebsite",
    "GetAccelerateConfiguration",
    "GetAccountPublicAccessBlock",
    "GetAnalyticsConfiguration",
    "GetBucketLogging",
    "GetBucketNotification",
    "GetBucketRequestPayment",
    "GetBucketWebsite",
    "GetIntelligentTieringConfiguration",
    "GetInventoryConfiguration",
    "GetMetricsConfiguration",
    "GetObjectTorrent",
    "GetObjectVersionForReplication",
    "GetObjectVersionTorrent",
    "GetReplicationConfiguration",
    "ListTagsForResource",
    "ObjectOwnerOverrideToBucketOwner",
    "PutAccelerateConfiguration",
    "PutAccountPublicAccessBlock",
    "PutAnalyticsConfiguration",
    "PutBucketLogging",
    "PutBucketNotification",
    "PutBucketRequestPayment",
    "PutBucketWebsite",
    "PutIntelligentTieringConfiguration",
    "PutInventoryConfiguration",
    "PutMetricsConfiguration",
    "PutReplicationConfiguration",
    "ReplicateDelete",
    "ReplicateObject",
    "ReplicateTags",
    "RestoreObject",
];

impl Action {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// What it is called when a request names a version.
    pub fn on_version(self) -> Self {
        match self {
            Self::DeleteObject => Self::DeleteObjectVersion,
            Self::DeleteObjectTagging => Self::DeleteObjectVersionTagging,
            Self::GetObject => Self::GetObjectVersion,
            Self::GetObjectAcl => Self::GetObjectVersionAcl,
            Self::GetObjectAttributes => Self::GetObjectVersionAttributes,
            Self::GetObjectTagging => Self::GetObjectVersionTagging,
            Self::PutObjectAcl => Self::PutObjectVersionAcl,
            Self::PutObjectTagging => Self::PutObjectVersionTagging,
            other => other,
        }
    }

    /// The reverse of that.
    pub fn on_latest(self) -> Self {
        let mut all = <Self as strum::VariantArray>::VARIANTS.iter().copied();
        all.find(|&plain| plain != self && plain.on_version() == self)
            .unwrap_or(self)
    }
}

/// A bit for each action, so that most statements are passed over at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ActionSet(u128);

const _: () = assert!(<Action as strum::VariantArray>::VARIANTS.len() <= u128::BITS as usize);

impl ActionSet {
    pub(crate) fn parse(patterns: &[String]) -> Result<Self, String> {
        let mut bits = 0;
        for pattern in patterns {
            bits |= matched_by(pattern).ok_or_else(|| format!("{pattern:?} is no action of S3"))?;
        }
        Ok(Self(bits))
    }

    pub(crate) fn all_others(self) -> Self {
        Self(!self.0)
    }

    pub(crate) fn contains(self, action: Action) -> bool {
        self.0 & bit(action) != 0
    }
}

fn bit(action: Action) -> u128 {
    1 << action as u32
}

/// `None` for a pattern that names nothing, which is most likely misspelt.
fn matched_by(pattern: &str) -> Option<u128> {
    let pattern = pattern.to_ascii_lowercase();
    let pattern = if pattern == "*" {
        "*"
    } else {
        pattern.strip_prefix("s3:")?
    };
    let is_match = |name: &str| matches_wildcards(pattern, &name.to_ascii_lowercase());

    let all = <Action as strum::VariantArray>::VARIANTS.iter().copied();
    let bits: u128 = all.filter(|action| is_match(action.name())).map(bit).sum();
    (bits != 0 || UNSERVED.iter().copied().any(is_match)).then_some(bits)
}
