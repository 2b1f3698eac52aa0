//! Uploads from a browser's form. s3s would hold the whole file before any check, so they go round it.
//!
//! The `parts` before the file are read first, and their `signature` and policy checked. The form then becomes the
//! PutObject that its fields stand for, whose body is the file as it arrives. So it is judged and stored like any other.

mod headers;
mod parts;
mod signature;
mod success;

use futures::StreamExt;
use http::{HeaderValue, Method, Request, Response, header};
use hyper::body::Incoming;
use s3s::{Body, S3, S3Request, S3Result, dto::PutObjectInput, path::check_key, s3_error};

use super::{body::Frames, head::Head, supported};
use crate::{error::key_too_long, ops::Ops, payload::UploadBody, trail::Trail};
use parts::Form;
use success::Success;

pub(super) fn is_one(request: &Request<Incoming>) -> bool {
    let is_form = |kind: &HeaderValue| {
        kind.as_bytes()
            .trim_ascii()
            .to_ascii_lowercase()
            .starts_with(b"multipart/form-data")
    };
    request.method() == Method::POST && request.headers().get_all(header::CONTENT_TYPE).iter().any(is_form)
}

pub(super) async fn upload(
    ops: &Ops,
    head: &Head,
    request: Request<Incoming>,
    trail: &Trail,
) -> S3Result<Response<Body>> {
    trail.name_operation("PostObject");
    let (request, incoming) = request.into_parts();
    if head.bucket.is_empty() || head.names_object() || !head.query.is_empty() {
        return Err(s3_error!(
            MethodNotAllowed,
            "A form is posted to a bucket, with no query."
        ));
    }
    let has_options = request
        .headers
        .keys()
        .any(|name| name.as_str().starts_with("x-amz-server-side"));
    if has_options || request.headers.contains_key(header::AUTHORIZATION) {
        return Err(s3_error!(
            InvalidArgument,
            "A form has its signature and its options in its fields, and not in headers."
        ));
    }

    let kind = request
        .headers
        .get(header::CONTENT_TYPE)
        .and_then(|kind| kind.to_str().ok());
    let mut form = Form::read(kind.unwrap_or_default(), Frames::new(incoming).boxed()).await?;
    let key = form.settle_key()?;
    trail.note(|event| event.key = Some(key.clone()));
    if !check_key(&key) {
        return Err(key_too_long());
    }
    let signer = signature::check(&ops.keys, &head.bucket, &mut form.fields).await?;
    let success = Success::of(&form.fields)?;
    let (mut headers, metadata) = headers::of(&form.fields)?;
    supported::check_form(&headers)?;
    for name in [header::REFERER, header::USER_AGENT] {
        headers.extend(request.headers.get(&name).map(|value| (name.clone(), value.clone())));
    }
    // Only the file's end tells its length.
    headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));

    let mut extensions = request.extensions;
    let sizes = signer.as_ref().map_or(0..=u64::MAX, |signer| signer.sizes.clone());
    extensions.insert(UploadBody::new(form.into_file(sizes)));
    if let Some(signer) = &signer {
        extensions.insert(signer.signed);
    }
    let put = S3Request {
        input: PutObjectInput {
            bucket: head.bucket.clone(),
            key: key.clone(),
            metadata: Some(metadata),
            ..Default::default()
        },
        method: Method::PUT,
        uri: request.uri.clone(),
        headers,
        extensions,
        credentials: signer.map(|signer| signer.credentials),
        region: None,
        service: None,
        trailing_headers: None,
    };
    let stored = ops.put_object(put).await?;
    Ok(success.reply(request.uri.path(), &head.bucket, &key, stored))
}
