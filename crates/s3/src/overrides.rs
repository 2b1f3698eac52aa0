//! The headers that a GET or HEAD asks for in its `response-` parameters.

use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Result, s3_error};

#[derive(Clone)]
pub(crate) struct Overrides(pub(crate) HeaderMap);

impl Overrides {
    pub(crate) fn new(asked: impl IntoIterator<Item = (HeaderName, Option<String>)>) -> S3Result<Self> {
        let mut headers = HeaderMap::new();
        for (name, text) in asked {
            let Some(text) = text.filter(|text| !text.is_empty()) else {
                continue;
            };
            let value = latin_1(&text).ok_or_else(|| {
                s3_error!(
                    InvalidArgument,
                    "response-{name} may have only printable ISO-8859-1 characters. Percent-encode others as in RFC 8187."
                )
            })?;
            headers.insert(name, value);
        }
        Ok(Self(headers))
    }
}

/// Clients read a header's bytes as ISO-8859-1.
fn latin_1(text: &str) -> Option<HeaderValue> {
    let mut bytes = Vec::new();
    for letter in text.chars() {
        if letter.is_control() && letter != '\t' {
            return None;
        }
        bytes.push(u8::try_from(letter).ok()?);
    }
    HeaderValue::from_bytes(&bytes).ok()
}

/// Moves them from a request's input to its extensions, where s3s cannot refuse those that are not ASCII.
macro_rules! set_aside {
    ($request:expr) => {{
        use http::header;
        let input = &mut $request.input;
        let expires = input.response_expires.take();
        let overrides = $crate::overrides::Overrides::new([
            (header::CACHE_CONTROL, input.response_cache_control.take()),
            (header::CONTENT_DISPOSITION, input.response_content_disposition.take()),
            (header::CONTENT_ENCODING, input.response_content_encoding.take()),
            (header::CONTENT_LANGUAGE, input.response_content_language.take()),
            (header::CONTENT_TYPE, input.response_content_type.take()),
            (header::EXPIRES, expires.as_ref().map($crate::format::http_date)),
        ])?;
        // Otherwise a link could have a browser take any public object for a page.
        if $request.credentials.is_none() && !overrides.0.is_empty() {
            return Err(s3s::s3_error!(
                InvalidRequest,
                "Only a signed request may choose its reply's headers."
            ));
        }
        $request.extensions.insert(overrides);
        Ok(())
    }};
}
pub(crate) use set_aside;
