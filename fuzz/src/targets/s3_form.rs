//! A form upload: the size of the pieces in which it arrives, its policy, and the rest of its body, as three fields. The
//! policy is signed, and comes first in the body.
//!
//! A refusal must be blamed on the client, and store no object. An object that is stored must be a piece of the body.

use base64::{Engine, prelude::BASE64_STANDARD};
use reweave_catalog::Table;

use crate::{
    rig::{
        cluster::Cluster,
        s3::{Client, Request},
        simulate,
    },
    target::{Target, fields, join_fields},
};

pub(super) const TARGET: Target = Target {
    name: "s3_form",
    run,
    seeds,
    memory_bytes: 16 << 20,
};

fn part(name: &str, value: &str) -> String {
    format!("--B\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
}

fn run(input: &[u8]) -> bool {
    let [&[piece_bytes], policy, rest] = fields(input)[..] else {
        return false;
    };
    simulate(async {
        let cluster = Cluster::start();
        let client = Client::start(&cluster);
        let policy = BASE64_STANDARD.encode(policy);
        let signed = client.sign_form(&policy).map(|(name, value)| part(name, &value));
        let mut request = Request::form("/bucket", "B").body([signed.concat().as_bytes(), rest].concat());
        request.piece_bytes = usize::from(piece_bytes) + 1;

        let objects = || {
            let mut entries = cluster.store.entries();
            entries.retain(|key, _| key[0] == Table::Object as u8);
            entries
        };
        let before = objects();
        let response = client.send(&request).await;
        let is_stored = response.is_success() || response.status == 303;
        assert_eq!(objects() != before, is_stored);
        assert!(
            is_stored || matches!(response.status, 400..=499 | 501),
            "{}",
            response.body.escape_ascii()
        );

        let got = client.send(&Request::new("GET", "/bucket/new")).await;
        if got.is_success() && !got.body.is_empty() {
            assert!(rest.windows(got.body.len()).any(|piece| piece == got.body));
        }
        is_stored
    })
}

fn seeds() -> Vec<Vec<u8>> {
    let extras = [
        ("Content-Type", "image/png"),
        ("success_action_status", "201"),
        ("success_action_redirect", "http://app/done?a=b"),
        ("x-amz-meta-a", "b"),
        (
            "tagging",
            "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>",
        ),
    ];
    let seed = |(name, value)| {
        let policy = format!(
            r#"{{"expiration": "2999-01-01T00:00:00Z", "conditions": [{{"bucket": "bucket"}}, ["eq", "$key", "new"],
            ["starts-with", "$x-amz-algorithm", ""], ["starts-with", "$x-amz-credential", ""],
            ["starts-with", "${name}", ""], ["content-length-range", 1, 9]]}}"#
        );
        let file = "--B\r\nContent-Disposition: form-data; name=\"file\"; filename=\"new\"\r\n\r\nbytes\r\n--B--\r\n";
        join_fields(&["z", &policy, &(part("key", "${filename}") + &part(name, value) + file)])
    };
    extras.map(seed).into()
}
