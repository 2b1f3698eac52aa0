//! An access policy, a key to ask it about, and the value of every fact, as three fields.
//!
//! A byte-order mark and other line ends must not change what a policy means. One that is not public must give an
//! anonymous caller nothing, unless a condition confines it.

use std::borrow::Cow;

use reweave_policy::{AccessPolicy, Action, Decision, Fact, Facts, Holder, Identity, Question};

use crate::target::{Target, fields, join_fields};

pub(super) const TARGET: Target = Target {
    name: "policy",
    run,
    seeds,
    memory_bytes: 2 << 20,
};

struct Every<'a>(&'a str);

impl Facts for Every<'_> {
    fn values(&self, _fact: &Fact) -> Vec<Cow<'_, str>> {
        self.0.split_terminator(',').map(Cow::from).collect()
    }
}

fn run(input: &[u8]) -> bool {
    let texts: Result<Vec<_>, _> = fields(input).into_iter().map(str::from_utf8).collect();
    let Ok([text, key, value]) = texts.as_deref() else {
        return false;
    };
    let accepted = [Holder::Bucket("bucket"), Holder::Key].map(|holder| check(text, holder, key, value));
    accepted.contains(&true)
}

fn check(text: &str, holder: Holder<'_>, key: &str, value: &str) -> bool {
    let Ok(policy) = AccessPolicy::parse(text, holder) else {
        return false;
    };
    let from_windows = format!("\u{feff}{}", AccessPolicy::clean(text).replace('\n', "\r\n"));
    if from_windows.len() <= AccessPolicy::MAX_BYTES {
        assert_eq!(AccessPolicy::parse(&from_windows, holder).as_ref(), Ok(&policy));
    }

    let is_confined = matches!(holder, Holder::Key) || text.contains("Condition") || text.contains('\\');
    for identity in [Identity::Anonymous, Identity::Key { name: "app", id: "ID" }] {
        for (action, key) in [(Action::GetObject, Some(key)), (Action::ListBucket, None)] {
            let decision = policy.decide(&Question {
                identity,
                action,
                bucket: "bucket",
                key,
                facts: &Every(value),
            });
            assert!(decision != Decision::Public || policy.is_public());
            assert!(decision != Decision::Allow || identity != Identity::Anonymous || is_confined);
        }
    }
    true
}

fn seeds() -> Vec<Vec<u8>> {
    let policies = [
        r#"{"Statement": {"Effect": "Allow", "Principal": "*", "Action": "s3:Get*", "Resource": "arn:aws:s3:::bucket/a?*"}}"#,
        r#"{"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "NotAction": ["s3:PutObject"],
            "Resource": "arn:aws:s3:::*/${aws:username}/*", "Condition": {"StringLikeIfExists": {"s3:prefix": "a*"},
            "ForAllValues:StringEquals": {"s3:RequestObjectTagKeys": ["a"]}, "Null": {"s3:VersionId": true}}}]}"#,
        r#"{"Statement": [{"Sid": "a", "Effect": "Deny", "NotPrincipal": {"AWS": "arn:aws:iam:::user/app"},
            "Action": "s3:*", "NotResource": "arn:aws:s3:::bucket", "Condition": {
            "NotIpAddress": {"aws:SourceIp": ["10.0.0.0/8", "::1"]}, "Bool": {"aws:SecureTransport": "false"},
            "DateLessThan": {"aws:CurrentTime": "2030-01-01T00:00:00Z"}, "NumericGreaterThan": {"s3:max-keys": 5}}}]}"#,
    ];
    policies
        .map(|policy| join_fields(&[policy, "app/a", "10.1.2.3,7"]))
        .into()
}
