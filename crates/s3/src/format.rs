//! Times and texts as a reply shows them.

use std::time::{Duration, UNIX_EPOCH};

use reweave_catalog::records::Time;
use s3s::dto::{Timestamp, TimestampFormat};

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

fn is_forbidden_in_xml(letter: char) -> bool {
    match letter {
        '\t' | '\n' | '\r' => false,
        '\u{fffe}' | '\u{ffff}' => true,
        _ => letter < ' ',
    }
}
