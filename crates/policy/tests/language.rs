//! What policies mean, and which are refused.

use std::borrow::Cow;

use reweave_policy::{
    AccessPolicy, Action, Decision,
    Decision::{Allow, Deny, Public, Silent},
    Fact, Facts, Holder, Identity, Question,
};
use serde_json::{Value, json};

const ANN: Identity<'_> = Identity::Key {
    name: "ann",
    id: "RW000000000000000ANN",
};
const BOB: Identity<'_> = Identity::Role {
    name: "team/bob",
    id: "RW000000000000000BOB",
};

struct Known<'a>(&'a [(Fact, &'a str)]);

impl Facts for Known<'_> {
    fn values(&self, wanted: &Fact) -> Vec<Cow<'_, str>> {
        let found = self.0.iter().filter(|(fact, _)| fact == wanted);
        found.map(|(_, value)| Cow::from(*value)).collect()
    }
}

/// One that lets Ann read every object, with these fields changed. A `null` takes a field away.
fn statement(changes: Value) -> Value {
    let mut statement = json!({
        "Effect": "Allow",
        "Principal": {"AWS": "arn:aws:iam:::user/ann"},
        "Action": "s3:GetObject",
        "Resource": "arn:aws:s3:::photos/*",
    });
    let fields = statement.as_object_mut().expect("it is one");
    fields.extend(changes.as_object().expect("it is one").clone());
    fields.retain(|_, value| !value.is_null());
    statement
}

fn parse(statements: Value) -> Result<AccessPolicy, String> {
    let text = json!({"Version": "2012-10-17", "Statement": statements}).to_string();
    AccessPolicy::parse(&text, Holder::Bucket("photos")).map_err(|bad| bad.to_string())
}

fn policy(changes: Value) -> AccessPolicy {
    parse(statement(changes)).expect("it is valid")
}

fn ask(policy: &AccessPolicy, identity: Identity<'_>, action: Action, key: &str, facts: &[(Fact, &str)]) -> Decision {
    policy.decide(&Question {
        identity,
        action,
        bucket: "photos",
        key: Some(key).filter(|key| !key.is_empty()),
        facts: &Known(facts),
    })
}

fn get(policy: &AccessPolicy, identity: Identity<'_>, key: &str) -> Decision {
    ask(policy, identity, Action::GetObject, key, &[])
}

#[test]
fn a_deny_wins_in_any_order() {
    let allow = statement(json!({}));
    let deny = statement(json!({"Effect": "Deny", "Resource": "arn:aws:s3:::photos/private/*"}));
    for statements in [json!([allow, deny]), json!([deny, allow])] {
        let policy = parse(statements).unwrap();
        assert_eq!(get(&policy, ANN, "a"), Allow);
        assert_eq!(get(&policy, ANN, "private/a"), Deny);
        assert_eq!(get(&policy, BOB, "private/a"), Silent);
        assert_eq!(get(&policy, ANN, ""), Silent);
        assert_eq!(ask(&policy, ANN, Action::PutObject, "a", &[]), Silent);
    }
}

#[test]
fn principals_name_keys_by_name_or_id() {
    let callers = [ANN, BOB, Identity::Root, Identity::Anonymous];
    let cases = [
        ("arn:aws:iam::000000000000:user/ann", [Allow, Silent, Silent, Silent]),
        ("arn:aws:iam:::role/team/bob", [Silent, Allow, Silent, Silent]),
        ("RW000000000000000BOB", [Silent, Allow, Silent, Silent]),
        ("arn:aws:iam:::root", [Silent, Silent, Allow, Silent]),
        ("arn:aws:iam::123456789012:user/ann", [Silent; 4]),
        ("*", [Public; 4]),
    ];
    for (principal, expected) in cases {
        let policy = policy(json!({"Principal": {"AWS": principal}}));
        assert_eq!(callers.map(|caller| get(&policy, caller, "a")), expected, "{principal}");
    }
}

#[test]
fn denying_the_account_denies_all_who_sign_and_sparing_it_spares_only_root() {
    let callers = [ANN, BOB, Identity::Root, Identity::Anonymous];
    for account in ["000000000000", "arn:aws:iam::000000000000:root", "arn:aws:iam:::root"] {
        let denial = policy(json!({"Effect": "Deny", "Principal": {"AWS": account}}));
        assert_eq!(
            callers.map(|caller| get(&denial, caller, "a")),
            [Deny, Deny, Deny, Silent]
        );

        let others = policy(json!({"Effect": "Deny", "Principal": null, "NotPrincipal": {"AWS": account}}));
        assert_eq!(
            callers.map(|caller| get(&others, caller, "a")),
            [Deny, Deny, Silent, Deny]
        );
    }
}

#[test]
fn each_not_form_covers_all_the_rest() {
    let others =
        policy(json!({"Effect": "Deny", "Principal": null, "NotPrincipal": {"AWS": "arn:aws:iam:::user/ann"}}));
    let callers = [ANN, BOB, Identity::Anonymous];
    assert_eq!(callers.map(|caller| get(&others, caller, "a")), [Silent, Deny, Deny]);

    let others = policy(json!({"Action": null, "NotAction": ["s3:Delete*", "S3:putobject"]}));
    let actions = [Action::GetObject, Action::DeleteObjectVersion, Action::PutObject];
    let decisions = actions.map(|action| ask(&others, ANN, action, "a", &[]));
    assert_eq!(decisions, [Allow, Silent, Silent]);

    let others = policy(json!({"Resource": null, "NotResource": "arn:aws:s3:::photos/?.jpg"}));
    assert_eq!(["a.jpg", "ab.jpg"].map(|key| get(&others, ANN, key)), [Silent, Allow]);
}

#[test]
fn a_variable_is_the_callers_text_and_never_a_wildcard() {
    let homes = policy(json!({"Principal": "*", "Resource": "arn:aws:s3:::photos/${aws:username}/${*}*"}));
    assert_eq!(get(&homes, ANN, "ann/*a"), Public);
    assert_eq!(get(&homes, ANN, "ann/a"), Silent);
    assert_eq!(get(&homes, Identity::Anonymous, "/*a"), Silent);
    let star = Identity::Key { name: "*", id: "id" };
    assert_eq!(get(&homes, star, "ann/*a"), Silent);
}

#[test]
fn each_operator_tells_a_value_that_fits_from_one_that_does_not_and_from_none() {
    let prefix = ("s3:prefix", Fact::Parameter("prefix"));
    let count = ("s3:max-keys", Fact::Parameter("max-keys"));
    let address = ("aws:SourceIp", Fact::SourceAddress);
    let now = ("aws:CurrentTime", Fact::Now);
    let tls = ("aws:SecureTransport", Fact::HasTls);
    let source = ("s3:x-amz-copy-source", Fact::CopySource);
    // The operator, its key, the policy's values, one that passes, one that fails, and whether it holds for none.
    let cases = [
        ("StringEquals", &prefix, json!(["a*", "b"]), "a*", "ab", false),
        ("StringEqualsIfExists", &prefix, json!("a"), "a", "A", true),
        ("StringNotEquals", &prefix, json!(["a", "b"]), "c", "b", true),
        ("StringEqualsIgnoreCase", &prefix, json!("É"), "é", "e", false),
        ("StringNotEqualsIgnoreCase", &prefix, json!("a"), "b", "A", true),
        (
            "StringLike",
            &prefix,
            json!("${aws:username}/*"),
            "ann/a",
            "bob/a",
            false,
        ),
        ("StringNotLike", &prefix, json!("a*"), "ba", "ab", true),
        ("StringLike", &source, json!("/photos/*"), "photos/a", "other/a", false),
        ("NumericEquals", &count, json!(10), "10", "11", false),
        ("NumericNotEquals", &count, json!(10), "11", "10", true),
        ("NumericLessThan", &count, json!("10"), "9", "10", false),
        ("NumericLessThanEquals", &count, json!("10"), "10", "11", false),
        ("NumericGreaterThan", &count, json!("10"), "11", "NaN", false),
        ("NumericGreaterThanEquals", &count, json!("10"), "10", "9", false),
        ("DateLessThan", &now, json!("1970-01-02"), "86399", "86400", false),
        (
            "DateGreaterThan",
            &now,
            json!("1970-01-01T01:00:10+01:00"),
            "11",
            "10",
            false,
        ),
        ("Bool", &tls, json!(false), "false", "true", false),
        (
            "IpAddress",
            &address,
            json!(["10.0.0.0/8", "::1"]),
            "::1",
            "11.0.0.1",
            false,
        ),
        ("NotIpAddress", &address, json!("10.0.0.0/8"), "::1", "10.9.9.9", true),
    ];
    for (operator, (name, fact), values, passing, failing, holds_for_none) in cases {
        let policy = policy(json!({"Condition": {operator: {*name: values}}}));
        let holds = |facts: &[(Fact, &str)]| ask(&policy, ANN, Action::GetObject, "a", facts) == Allow;
        assert!(holds(&[(fact.clone(), passing)]), "{operator}");
        assert!(!holds(&[(fact.clone(), failing)]), "{operator}");
        assert_eq!(holds(&[]), holds_for_none, "{operator}");
    }
}

#[test]
fn sets_of_values_and_absent_ones_are_judged_as_in_s3() {
    let cases = [
        ("ForAllValues:StringEquals", json!(["a", "b"]), [true, true, false]),
        ("ForAnyValue:StringEquals", json!(["c"]), [false, false, true]),
        ("ForAnyValue:StringNotEquals", json!(["a"]), [false, false, true]),
        ("Null", json!("true"), [true, false, false]),
        ("Null", json!(false), [false, true, true]),
    ];
    for (operator, values, expected) in cases {
        let policy = policy(json!({"Condition": {operator: {"s3:RequestObjectTagKeys": values}}}));
        let holds = |names: &[&str]| {
            let facts = Vec::from_iter(names.iter().map(|name| (Fact::RequestTagNames, *name)));
            ask(&policy, ANN, Action::GetObject, "a", &facts) == Allow
        };
        assert_eq!([holds(&[]), holds(&["a"]), holds(&["a", "c"])], expected, "{operator}");
    }
}

#[test]
fn a_value_too_long_to_match_does_not_get_past_a_deny() {
    let policy = policy(json!({"Effect": "Deny", "Condition": {"StringLike": {"aws:UserAgent": "*bot"}}}));
    let agent = [(Fact::Header("user-agent"), &"a".repeat(100_000)[..])];
    assert_eq!(ask(&policy, ANN, Action::GetObject, "a", &agent), Deny);
}

#[test]
fn only_a_condition_that_callers_cannot_fake_keeps_everyone_from_being_public() {
    let cases = [
        (json!({"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}), false),
        (json!({"StringEquals": {"aws:username": "ann"}}), false),
        (
            json!({"IpAddress": {"aws:SourceIp": ["10.0.0.0/8", "0.0.0.0/1"]}}),
            true,
        ),
        (json!({"NotIpAddress": {"aws:SourceIp": "10.0.0.0/8"}}), true),
        (json!({"StringLike": {"aws:username": "*"}}), true),
        (json!({"StringEqualsIfExists": {"aws:username": "ann"}}), true),
        (json!({"ForAllValues:StringEquals": {"aws:username": "ann"}}), true),
        (json!({"StringEquals": {"aws:Referer": "https://example.com"}}), true),
    ];
    for (condition, is_public) in cases {
        let policy = policy(json!({"Principal": "*", "Condition": condition}));
        assert_eq!(policy.is_public(), is_public, "{condition}");
    }
    assert!(!policy(json!({"Principal": "*", "Effect": "Deny"})).is_public());
}

#[test]
fn what_is_not_understood_is_refused_by_name() {
    let condition = |operator: &str, key: &str, value: &str| json!({"Condition": {operator: {key: value}}});
    let cases = [
        (condition("StringEquals", "aws:SourceVpc", "a"), "aws:SourceVpc"),
        (condition("StringEqual", "s3:prefix", "a"), "StringEqual"),
        (condition("NullIfExists", "s3:prefix", "true"), "NullIfExists"),
        (condition("IpAddress", "aws:SourceIp", "10.0.0.0/33"), "10.0.0.0/33"),
        (condition("StringEquals", "aws:SourceIp", "10.0.0.0/8"), "IpAddress"),
        (condition("Bool", "aws:SecureTransport", "no"), "true or false"),
        (condition("DateLessThan", "aws:CurrentTime", "soon"), "soon"),
        (json!({"Condition": {"Bool": {}}}), "no condition key"),
        (json!({"Conditions": {}}), "Conditions"),
        (json!({"Effect": "allow"}), "Effect"),
        (json!({"Action": "s3:GetObjects"}), "s3:GetObjects"),
        (json!({"Action": []}), "one or more"),
        (json!({"NotAction": "s3:*"}), "both"),
        (json!({"Resource": "photos/*"}), "no resource"),
        (json!({"Resource": "arn:aws:s3:::other/*"}), "not in the bucket"),
        (json!({"Resource": "arn:aws:s3:::photos/${jwt:sub}"}), "jwt:sub"),
        (json!({"Principal": null}), "needs a Principal"),
        (json!({"Principal": {"AWS": "ann"}}), "no principal"),
        (json!({"Principal": {"AWS": "arn:aws:iam:::user/*"}}), "no principal"),
        (json!({"Principal": {"Service": "logging"}}), "AWS"),
        (json!({"Principal": null, "NotPrincipal": "*"}), "only with Deny"),
        (
            json!({"Effect": "Deny", "Principal": {"AWS": "123456789012"}}),
            "another account",
        ),
    ];
    for (changes, named) in cases {
        let why = parse(json!([statement(json!({})), statement(changes)])).unwrap_err();
        assert!(why.starts_with("statement 2: ") && why.contains(named), "{why}");
    }

    let refusal = |text: &str| AccessPolicy::parse(text, Holder::Key).unwrap_err().to_string();
    assert!(refusal(r#"{"Statement": {"Effect": "Deny", "Effect": "Allow"}}"#).contains("stands twice"));
    assert!(refusal(&json!({"Statement": statement(json!({}))}).to_string()).contains("names no Principal"));
    assert!(refusal(&"[".repeat(AccessPolicy::MAX_BYTES)).contains("not valid JSON"));
    assert!(refusal(&" ".repeat(AccessPolicy::MAX_BYTES + 1)).contains("at most 20480 bytes"));
}

#[test]
fn a_mark_line_ends_and_a_string_for_a_list_change_nothing() {
    let lists = json!({"Statement": [{
        "Effect": "Allow",
        "Principal": {"AWS": ["*"]},
        "Action": ["s3:GetObject"],
        "Resource": ["arn:aws:s3:::photos/*"],
        "Condition": {"Bool": {"aws:SecureTransport": ["true"]}},
    }]});
    let clean = format!("{lists:#}");
    let parse = |text: &str| AccessPolicy::parse(text, Holder::Bucket("photos")).unwrap();
    for other in [
        format!("\u{feff}{clean}"),
        clean.replace('\n', "\r\n"),
        clean.replace(['[', ']'], ""),
    ] {
        assert_eq!(parse(&other), parse(&clean));
    }
}

#[test]
fn a_policy_that_could_take_long_to_match_is_refused_and_plain_prefixes_are_not() {
    let with = |resources: Vec<String>| parse(statement(json!({"Resource": resources})));
    let in_bucket = |key: String| format!("arn:aws:s3:::photos/{key}");
    assert!(with((0..600).map(|number| in_bucket(format!("{number}/*"))).collect()).is_ok());
    assert!(with((0..600).map(|number| in_bucket(format!("*{number}"))).collect()).is_err());
    assert!(with(vec![in_bucket(format!("*{}", "?".repeat(501)))]).is_err());
    let agent = json!({"StringLike": {"aws:UserAgent": "*a".repeat(300)}});
    assert!(parse(statement(json!({"Condition": agent}))).is_err());
}

#[test]
fn a_tag_cannot_guard_an_action_that_does_not_see_it() {
    let kept = json!({"StringEquals": {"s3:ExistingObjectTag/keep": "yes"}});
    let denial = statement(json!({"Effect": "Deny", "Action": ["s3:GetObject", "s3:DeleteObject"], "Condition": kept}));
    assert!(parse(denial).is_err_and(|why| why.contains("s3:DeleteObject")));
}
