//! Makes a reply's XML what S3's is where s3s cannot be told to.

use http::Response;
use s3s::Body;

use super::messages;

pub(super) fn reply(response: &mut Response<Body>, operation: &str, id: u64) {
    let Some(xml) = response.body().bytes() else { return };
    let lists_keys = operation.starts_with("List") || operation == "DeleteObjects";
    let mended = if !response.status().is_success() {
        error(&String::from_utf8_lossy(&xml), id)
    } else if operation == "GetObjectAttributes" {
        unquote_etag(&String::from_utf8_lossy(&xml))
    } else if lists_keys && xml.contains(&b'\r') {
        // A parser would read a bare carriage return in a key as a line feed.
        String::from_utf8_lossy(&xml).replace('\r', "&#13;")
    } else {
        return;
    };
    *response.body_mut() = mended.into();
}

fn error(xml: &str, id: u64) -> String {
    let end = format!("<RequestId>{id}</RequestId></Error>");
    messages::mend(xml).replace("</Error>", &end)
}

/// Only in GetObjectAttributes does an ETag have no quotes.
fn unquote_etag(xml: &str) -> String {
    xml.replace("<ETag>\"", "<ETag>")
        .replace("\"</ETag>", "</ETag>")
        .replace("&quot;", "")
}
