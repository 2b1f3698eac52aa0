//! Times and texts as a reply shows them.

use std::time::{Duration, UNIX_EPOCH};

use http::{HeaderValue, Response, StatusCode, header};
use reweave_catalog::records::Time;
use s3s::{
    Body,
    dto::{Timestamp, TimestampFormat},
};

/// S3 gives times in whole seconds, and clients compare the ones from listings and from headers.
pub(crate) fn timestamp(time: Time) -> Timestamp {
    const YEAR_9999: u64 = 253_370_764_800;
    let seconds = (time.0 / 1000).min(YEAR_9999);
    (UNIX_EPOCH + Duration::from_secs(seconds)).into()
}

pub(crate) fn http_date(time: &Timestamp) -> String {
    let mut text = Vec::new();
    let _ = time.format(TimestampFormat::HttpDate, &mut text);
    String::from_utf8_lossy(&text).into()
}

/// A client's own text, for a reply that has no encoding. A control character would make all its XML unreadable.
pub(crate) fn xml_safe(text: &str) -> String {
    text.replace(is_forbidden_in_xml, "\u{fffd}")
}

/// The same for XML that s3s does not write.
pub(crate) fn xml_escaped(text: &str) -> String {
    let text = xml_safe(text).replace('&', "&amp;");
    text.replace('<', "&lt;").replace('>', "&gt;")
}

pub(crate) fn xml_reply(status: StatusCode, xml: &str) -> Response<Body> {
    let mut response = Response::new(format!(r#"<?xml version="1.0" encoding="UTF-8"?>{xml}"#).into());
    *response.status_mut() = status;
    let kind = HeaderValue::from_static("application/xml");
    response.headers_mut().insert(header::CONTENT_TYPE, kind);
    response
}

fn is_forbidden_in_xml(letter: char) -> bool {
    match letter {
        '\t' | '\n' | '\r' => false,
        '\u{fffe}' | '\u{ffff}' => true,
        _ => letter < ' ',
    }
}
