//! Makes a reply's XML what S3's is where s3s cannot be told to.

use http::Response;
use s3s::Body;

use super::messages;
use crate::ops::EntryOrder;

pub(super) fn reply(response: &mut Response<Body>, operation: &str, id: u64) {
    if let Some(EntryOrder(are_markers)) = response.extensions_mut().remove()
        && are_markers.contains(&true)
        && let Some(xml) = response.body().bytes()
    {
        *response.body_mut() = interleave(&String::from_utf8_lossy(&xml), &are_markers).into();
    }

    let Some(xml) = response.body().bytes() else { return };
    let lists_keys = operation.starts_with("List") || operation == "DeleteObjects";
    let mended = if !response.status().is_success() && !xml.is_empty() {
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

/// Some clients take the order of a key's versions and delete markers from the reply's.
fn interleave(xml: &str, are_markers: &[bool]) -> String {
    let (before, mut markers, rest) = split_run(xml, "<DeleteMarker>", "</DeleteMarker>");
    let (between, mut versions, after) = split_run(rest, "<Version>", "</Version>");
    let next = |&is_marker: &bool| if is_marker { markers.next() } else { versions.next() };
    let entries = are_markers.iter().filter_map(next);
    // With no versions, `between` has the document's end.
    [before].into_iter().chain(entries).chain([between, after]).collect()
}

/// What comes before a run of elements, each of them, and what comes after. A client's text has no bare `<`.
fn split_run<'a>(xml: &'a str, open: &str, close: &'a str) -> (&'a str, impl Iterator<Item = &'a str>, &'a str) {
    let start = xml.find(open).unwrap_or(xml.len());
    let end = xml.rfind(close).map_or(start, |at| at + close.len()).max(start);
    (&xml[..start], xml[start..end].split_inclusive(close), &xml[end..])
}
