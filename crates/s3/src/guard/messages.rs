//! Rewords those of s3s's errors that show a value in Rust's debug form.

use crate::format::xml_safe;

/// An error's XML, fit for a client to parse and a person to read.
pub(super) fn mend(xml: &str) -> String {
    let reworded = || {
        let (before, rest) = xml.split_once("<Message>")?;
        let (message, after) = rest.split_once("</Message>")?;
        Some(format!("{before}<Message>{}</Message>{after}", reword(message)?))
    };
    xml_safe(reworded().as_deref().unwrap_or(xml))
}

fn reword(message: &str) -> Option<String> {
    if message.starts_with("invalid credential region: ") {
        return Some("A region's name may have only lower-case letters, digits and dashes.".into());
    }
    let (name, value) = message.strip_prefix("invalid header: ")?.split_once(": ")?;
    Some(match value.contains("\\x") {
        true => format!("The header {name} has bytes that are not ASCII. Percent-encode them."),
        false => format!("The header {name} has a value that is not valid for it."),
    })
}
