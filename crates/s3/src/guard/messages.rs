//! Rewords those of s3s's errors that show a value in Rust's debug form.
//!
//! s3s has turned an error into XML before we see it, and gives these the same codes as many others. So this is the one
//! place that tells its errors apart by their text. The tests provoke each, and fail if its wording changes.

use crate::format::xml_safe;

/// An error's XML, fit for a client to parse and a person to read.
pub(super) fn mend(xml: &str) -> String {
    match with_reworded_message(xml) {
        Some(reworded) => xml_safe(&reworded),
        None => xml_safe(xml),
    }
}

pub(super) fn code(xml: &str) -> Option<&str> {
    let (_, rest) = xml.split_once("<Code>")?;
    Some(rest.split_once("</Code>")?.0)
}

fn with_reworded_message(xml: &str) -> Option<String> {
    let (before, rest) = xml.split_once("<Message>")?;
    let (message, after) = rest.split_once("</Message>")?;
    let message = reword(message)?;
    Some(format!("{before}<Message>{message}</Message>{after}"))
}

fn reword(message: &str) -> Option<String> {
    if message.starts_with("invalid credential region: ") {
        return Some("A region's name may have only lower-case letters, digits and dashes.".into());
    }
    let (name, value) = message.strip_prefix("invalid header: ")?.split_once(": ")?;
    if value.contains("\\x") {
        Some(format!(
            "The header {name} has bytes that are not ASCII. Percent-encode them."
        ))
    } else {
        Some(format!("The header {name} has a value that is not valid for it."))
    }
}

#[cfg(test)]
mod tests {
    use http::{Request, request::Builder};
    use ring::{digest, hmac};
    use s3s::{Body, S3, auth::SimpleAuth, service::S3ServiceBuilder};

    use super::*;

    const ACCESS_KEY: &str = "key";
    const SECRET: &str = "secret";

    struct NoOperations;

    impl S3 for NoOperations {}

    fn hmac(key: &[u8], text: &str) -> Vec<u8> {
        let key = hmac::Key::new(hmac::HMAC_SHA256, key);
        hmac::sign(&key, text.as_bytes()).as_ref().to_vec()
    }

    /// A request for an object, with a version 4 signature that s3s accepts.
    fn signed(method: &str, region: &str) -> Builder {
        let now = time::OffsetDateTime::now_utc();
        let date = format!("{}{:02}{:02}", now.year(), u8::from(now.month()), now.day());
        let time = format!("{date}T{:02}{:02}{:02}Z", now.hour(), now.minute(), now.second());
        let scope = format!("{date}/{region}/s3/aws4_request");

        let canonical =
            format!("{method}\n/bucket/key\n\nhost:test\nx-amz-date:{time}\n\nhost;x-amz-date\nUNSIGNED-PAYLOAD");
        let hash = hex::encode(digest::digest(&digest::SHA256, canonical.as_bytes()));
        let mut key = format!("AWS4{SECRET}").into_bytes();
        for part in scope.split('/') {
            key = hmac(&key, part);
        }
        let signature = hex::encode(hmac(&key, &format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{hash}")));
        let authorization = format!(
            "AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{scope}, SignedHeaders=host;x-amz-date, Signature={signature}"
        );

        Request::builder()
            .method(method)
            .uri("/bucket/key")
            .header("host", "test")
            .header("content-length", 0)
            .header("x-amz-content-sha256", "UNSIGNED-PAYLOAD")
            .header("x-amz-date", time)
            .header("authorization", authorization)
    }

    /// Asserts that the error which s3s answers with has this message, once it is mended.
    async fn assert_message(request: Builder, message: &str) {
        let mut builder = S3ServiceBuilder::new(NoOperations);
        builder.set_auth(SimpleAuth::from_single(ACCESS_KEY, SECRET));
        let request = request.body(Body::empty()).unwrap();
        let response = builder.build().call(request).await.unwrap();

        let xml = mend(str::from_utf8(&response.body().bytes().unwrap()).unwrap());
        assert!(xml.contains(&format!("<Message>{message}</Message>")), "{xml}");
    }

    #[tokio::test]
    async fn a_bad_region_is_reworded() {
        let message = "A region's name may have only lower-case letters, digits and dashes.";
        assert_message(signed("GET", "Upper"), message).await;
    }

    #[tokio::test]
    async fn a_header_with_a_bad_value_is_reworded() {
        let request = signed("GET", "us-east-1").header("if-modified-since", "yesterday");
        let message = "The header if-modified-since has a value that is not valid for it.";
        assert_message(request, message).await;
    }

    #[tokio::test]
    async fn a_header_that_is_not_ascii_is_reworded() {
        let request = signed("PUT", "us-east-1").header("content-disposition", "café".as_bytes());
        let message = "The header content-disposition has bytes that are not ASCII. Percent-encode them.";
        assert_message(request, message).await;
    }
}
