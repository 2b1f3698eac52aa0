//! Turns a bucket's versioning on, or suspends it.

use reweave_catalog::records::Versioning;
use s3s::{S3Request, dto::*, s3_error};

use super::{
    commit,
    context::Ops,
    reply::{Reply, reply},
};
use crate::access::Ask;

pub(super) async fn put(
    ops: &Ops,
    ask: Ask,
    request: S3Request<PutBucketVersioningInput>,
) -> Reply<PutBucketVersioningOutput> {
    let input = request.input;
    let VersioningConfiguration { mfa_delete, status } = input.versioning_configuration;
    match mfa_delete.as_ref().map(MFADelete::as_str) {
        None | Some(MFADelete::DISABLED) => {}
        Some(MFADelete::ENABLED) => {
            return Err(s3_error!(
                NotImplemented,
                "MFA delete is not supported. Use object lock."
            ));
        }
        Some(_) => return Err(s3_error!(MalformedXML, "MfaDelete is Enabled or Disabled.")),
    }
    let versioning = match status.as_ref().map(BucketVersioningStatus::as_str) {
        Some(BucketVersioningStatus::ENABLED) => Versioning::Enabled,
        Some(BucketVersioningStatus::SUSPENDED) => Versioning::Suspended,
        _ => {
            return Err(s3_error!(
                MalformedXML,
                "Versioning needs a Status, which is Enabled or Suspended."
            ));
        }
    };

    commit::change_settings(ops, ask, |bucket| bucket.set_versioning(versioning)).await?;
    reply(PutBucketVersioningOutput::default())
}

/// No status means that versioning has never been on.
pub(super) async fn get(
    ops: &Ops,
    ask: Ask,
    _: S3Request<GetBucketVersioningInput>,
) -> Reply<GetBucketVersioningOutput> {
    let bucket = ops.bucket(ask).await?;
    let status = bucket.versioning().map(|versioning| match versioning {
        Versioning::Enabled => BucketVersioningStatus::ENABLED,
        Versioning::Suspended => BucketVersioningStatus::SUSPENDED,
    });
    reply(GetBucketVersioningOutput {
        mfa_delete: None,
        status: status.map(BucketVersioningStatus::from_static),
    })
}
