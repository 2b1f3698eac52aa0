//! Checks who has signed a form's policy, and that the form keeps to it.

use std::ops::RangeInclusive;

use base64::{Engine, prelude::BASE64_STANDARD};
use reweave_catalog::records::Time;
use reweave_policy::{FormPolicy, FormRefusal};
use ring::hmac;
use s3s::{
    S3Error, S3Result,
    auth::{Credentials, S3Auth},
    s3_error,
};

use super::parts::Fields;
use crate::{
    access::{Keys, Signed},
    payload::signing_key,
};

pub(super) struct Signer {
    pub(super) credentials: Credentials,
    pub(super) signed: Signed,
    /// That the file may have.
    pub(super) sizes: RangeInclusive<u64>,
}

/// `None` for a form with no policy, which is an anonymous upload. It takes out the fields that a policy cannot cover.
pub(super) async fn check(keys: &Keys, bucket: &str, fields: &mut Fields) -> S3Result<Option<Signer>> {
    if fields
        .insert("bucket".into(), bucket.into())
        .is_some_and(|named| named != bucket)
    {
        return Err(s3_error!(AccessDenied, "The form is for another bucket."));
    }
    let taken = ["policy", "x-amz-signature", "signature", "awsaccesskeyid"].map(|name| fields.remove(name));
    let (policy, credentials, is_v4) = match (taken, fields.get("x-amz-credential")) {
        ([None, None, None, None], None) => return Ok(None),
        ([Some(policy), Some(signature), None, None], Some(credential)) => {
            let credentials = check_v4(keys, fields, credential, &policy, &signature).await?;
            (policy, credentials, true)
        }
        ([Some(policy), None, Some(signature), Some(id)], None) => {
            let credentials = check_v2(keys, id, &policy, &signature).await?;
            (policy, credentials, false)
        }
        _ => {
            return Err(s3_error!(
                InvalidArgument,
                "A signed form has a policy, and either x-amz-credential and x-amz-signature, or AWSAccessKeyId and signature."
            ));
        }
    };

    let text = BASE64_STANDARD.decode(policy.replace(['\r', '\n'], "")).ok();
    let text = text.and_then(|bytes| String::from_utf8(bytes).ok());
    let text = text.ok_or_else(|| s3_error!(InvalidPolicyDocument, "The policy is not UTF-8 in base64."))?;
    let sizes = FormPolicy::parse(&text).and_then(|policy| policy.check(fields, Time::now().0 / 1000));
    let sizes = sizes.map_err(|refusal| match refusal {
        FormRefusal::Malformed(_) => s3_error!(InvalidPolicyDocument, "{refusal}"),
        FormRefusal::Denied(_) => s3_error!(AccessDenied, "{refusal}"),
    })?;
    Ok(Some(Signer {
        credentials,
        signed: Signed::Form { is_v4 },
        sizes,
    }))
}

async fn check_v4(
    keys: &Keys,
    fields: &Fields,
    credential: &str,
    policy: &str,
    signature: &str,
) -> S3Result<Credentials> {
    let is_known = fields
        .get("x-amz-algorithm")
        .is_some_and(|name| name == "AWS4-HMAC-SHA256");
    let (id, scope) = credential.split_once('/').unwrap_or_default();
    if !is_known || !scope.ends_with("/s3/aws4_request") || scope.split('/').count() != 4 {
        return Err(s3_error!(
            InvalidArgument,
            "x-amz-algorithm is AWS4-HMAC-SHA256, and x-amz-credential is KEY/DATE/REGION/s3/aws4_request."
        ));
    }
    let secret_key = keys.get_secret_key(id).await?;
    let key = signing_key(secret_key.expose(), scope);
    hmac::verify(&key, policy.as_bytes(), &hex::decode(signature).unwrap_or_default()).map_err(|_| mismatch())?;
    Ok(Credentials {
        access_key: id.into(),
        secret_key,
    })
}

/// Python's SDK still signs forms so. Unlike in a URL, such a signature covers everything.
async fn check_v2(keys: &Keys, access_key: String, policy: &str, signature: &str) -> S3Result<Credentials> {
    let secret_key = keys.get_secret_key(&access_key).await?;
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret_key.expose().as_bytes());
    let signature = BASE64_STANDARD.decode(signature).unwrap_or_default();
    hmac::verify(&key, policy.as_bytes(), &signature).map_err(|_| mismatch())?;
    Ok(Credentials { access_key, secret_key })
}

fn mismatch() -> S3Error {
    s3_error!(SignatureDoesNotMatch, "The signature is not that of the form's policy.")
}
