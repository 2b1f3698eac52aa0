//! What a form asks to be answered once its file is stored.

use http::{HeaderValue, Response, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::{Body, S3Response, S3Result, dto::PutObjectOutput, s3_error};
use url::Url;

use super::parts::Fields;
use crate::format::{xml_escaped, xml_reply};

pub(super) enum Success {
    Status(StatusCode),
    Redirect(Url),
}

impl Success {
    pub(super) fn of(fields: &Fields) -> S3Result<Self> {
        let field = |name| fields.get(name).map(String::as_str).filter(|value| !value.is_empty());
        if let Some(target) = field("success_action_redirect").or(field("redirect")) {
            let url = Url::parse(target)
                .ok()
                .filter(|url| matches!(url.scheme(), "http" | "https"));
            let url = url.ok_or_else(|| s3_error!(InvalidArgument, "The redirect is not an http or https URL."))?;
            return Ok(Self::Redirect(url));
        }
        // S3 documents 204 for any other value.
        Ok(Self::Status(match field("success_action_status") {
            Some("200") => StatusCode::OK,
            Some("201") => StatusCode::CREATED,
            _ => StatusCode::NO_CONTENT,
        }))
    }

    /// `path` is where the form was posted.
    pub(super) fn reply(
        self,
        path: &str,
        bucket: &str,
        key: &str,
        stored: S3Response<PutObjectOutput>,
    ) -> Response<Body> {
        let etag = format!(
            "\"{}\"",
            stored.output.e_tag.map(|tag| tag.into_value()).unwrap_or_default()
        );
        let mut location = format!(
            "{}/{}",
            path.trim_end_matches('/'),
            utf8_percent_encode(key, NON_ALPHANUMERIC)
        );
        let mut response = Response::new(Body::empty());
        match self {
            Self::Status(StatusCode::CREATED) => {
                let [location, bucket, key] = [&location, bucket, key].map(xml_escaped);
                let xml = format!(
                    "<PostResponse><Location>{location}</Location><Bucket>{bucket}</Bucket><Key>{key}</Key>\
                     <ETag>{etag}</ETag></PostResponse>"
                );
                response = xml_reply(StatusCode::CREATED, &xml);
            }
            Self::Status(status) => *response.status_mut() = status,
            Self::Redirect(mut url) => {
                url.query_pairs_mut()
                    .extend_pairs([("bucket", bucket), ("key", key), ("etag", &etag)]);
                location = url.into();
                *response.status_mut() = StatusCode::SEE_OTHER;
            }
        }

        let headers = response.headers_mut();
        headers.extend(stored.headers);
        let texts = [
            ("etag", Some(etag)),
            ("location", Some(location)),
            ("x-amz-version-id", stored.output.version_id),
            ("x-amz-expiration", stored.output.expiration),
        ];
        for (name, text) in texts {
            if let Some(Ok(value)) = text.map(HeaderValue::try_from) {
                headers.insert(name, value);
            }
        }
        response
    }
}
