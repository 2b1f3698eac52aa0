//! The policy of a form upload: until when it holds, and what the form's fields may be.

use std::{collections::BTreeMap, ops::RangeInclusive};

use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use crate::{json::Json, policy::AccessPolicy};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FormPolicy {
    /// In seconds since 1970.
    expires: i64,
    rules: Vec<Rule>,
    sizes: RangeInclusive<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Rule {
    /// In lower case.
    field: String,
    value: String,
    is_prefix: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormRefusal {
    #[error("The form's policy is not valid: {0}.")]
    Malformed(String),
    #[error("The form's policy does not allow it: {0}.")]
    Denied(String),
}

impl FormPolicy {
    pub fn parse(text: &str) -> Result<Self, FormRefusal> {
        Self::from_text(text).map_err(FormRefusal::Malformed)
    }

    fn from_text(text: &str) -> Result<Self, String> {
        if text.len() > AccessPolicy::MAX_BYTES {
            return Err(format!("it may have at most {} bytes", AccessPolicy::MAX_BYTES));
        }
        let mut fields = Json::parse(text)?.into_object("it")?;
        let expiration = fields.remove("expiration").ok_or("it has no expiration")?;
        let expiration = expiration.into_text("its expiration")?;
        let expires = OffsetDateTime::parse(&expiration, &Rfc3339).ok();
        let expires = expires.filter(|_| expiration.contains('T'));
        let expires = expires.ok_or("its expiration is not written like 2027-01-31T09:30:00Z")?;
        let Some(Json::List(conditions)) = fields.remove("conditions") else {
            return Err("it has no list of conditions".into());
        };
        if let Some(name) = fields.keys().next() {
            return Err(format!("{name:?} is none of its fields"));
        }

        let mut policy = Self {
            expires: expires.unix_timestamp(),
            rules: Vec::new(),
            sizes: 0..=u64::MAX,
        };
        conditions.into_iter().try_for_each(|condition| policy.add(condition))?;
        Ok(policy)
    }

    fn add(&mut self, condition: Json) -> Result<(), String> {
        let words = match condition {
            Json::Object(pairs) if !pairs.is_empty() => {
                for (field, value) in pairs {
                    let [value] = &value.into_texts(&field)?[..] else {
                        return Err(format!("{field:?} must have one value"));
                    };
                    self.require(&field, value, false);
                }
                return Ok(());
            }
            list => list.into_texts("a condition")?,
        };
        let [operator, first, second] = &words[..] else {
            return Err("a condition is an object, or a list of three".into());
        };
        match (operator.to_ascii_lowercase().as_str(), first.strip_prefix('$')) {
            ("eq", Some(field)) => self.require(field, second, false),
            ("starts-with", Some(field)) => self.require(field, second, true),
            ("content-length-range", _) => {
                let bytes = |text: &str| text.parse::<u64>().map_err(|_| format!("{text:?} is no size"));
                self.sizes = bytes(first)?.max(*self.sizes.start())..=bytes(second)?.min(*self.sizes.end());
            }
            _ => return Err(format!("{operator:?} on {first:?} is not supported")),
        }
        Ok(())
    }

    fn require(&mut self, field: &str, value: &str, is_prefix: bool) {
        self.rules.push(Rule {
            field: field.to_ascii_lowercase(),
            value: value.into(),
            is_prefix,
        });
    }

    /// `fields` are all that need a condition, with `bucket` among them, by their names in lower case. `now` is in
    /// seconds since 1970. Returns the sizes that the file may have. No refusal shows a value, which may be a key.
    pub fn check(&self, fields: &BTreeMap<String, String>, now: u64) -> Result<RangeInclusive<u64>, FormRefusal> {
        let denied = |why| Err(FormRefusal::Denied(why));
        if i128::from(now) >= i128::from(self.expires) {
            return denied("it has expired".into());
        }
        for rule in &self.rules {
            if !rule.allows(fields.get(&rule.field).map_or("", String::as_str)) {
                return denied(format!("the field {:?} does not meet its condition", rule.field));
            }
        }
        for name in fields.keys() {
            // A checksum only asks for a check.
            if !name.starts_with("x-amz-checksum-") && !self.rules.iter().any(|rule| rule.field == *name) {
                return denied(format!("it has no condition for the field {name:?}"));
            }
        }
        Ok(self.sizes.clone())
    }
}

impl Rule {
    fn allows(&self, value: &str) -> bool {
        match (self.is_prefix, self.field.as_str()) {
            (false, _) => value == self.value,
            // A browser obeys the last of `image/png, text/html`.
            (true, "content-type") => {
                value.starts_with(&self.value)
                    && value
                        .split(',')
                        .skip(1)
                        .all(|more| more.trim().starts_with(&self.value))
            }
            (true, _) => value.starts_with(&self.value),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn parse(conditions: Value) -> Result<FormPolicy, FormRefusal> {
        FormPolicy::parse(&json!({"expiration": "1970-01-01T00:01:40.000Z", "conditions": conditions}).to_string())
    }

    #[test]
    fn every_field_needs_a_condition_and_meets_it() {
        let policy = parse(json!([
            {"bucket": "photos"},
            ["Starts-With", "$Key", "ann/"],
            ["starts-with", "$Content-Type", "image/"],
            ["content-length-range", 1, "100"],
            ["content-length-range", 0, 50],
        ]));
        let check = |name: &str, value: &str, now| {
            let fields = [
                ("bucket", "photos"),
                ("key", "ann/a"),
                ("content-type", "image/png"),
                (name, value),
            ];
            let fields = fields.map(|(name, value)| (name.into(), value.into()));
            policy.as_ref().unwrap().check(&fields.into(), now)
        };
        assert_eq!(check("key", "ann/b", 99), Ok(1..=50));

        let refused = [
            ("key", "ann/b", 100),
            ("key", "bob/a", 0),
            ("bucket", "photos2", 0),
            ("content-type", "image/png, text/html", 0),
            ("acl", "public-read", 0),
        ];
        for (name, value, now) in refused {
            assert!(
                matches!(check(name, value, now), Err(FormRefusal::Denied(_))),
                "{value}"
            );
        }
    }

    #[test]
    fn a_condition_that_is_not_understood_is_refused() {
        let conditions = [
            json!({}),
            json!({"key": ["a", "b"]}),
            json!(["eq", "key", "a"]),
            json!(["ends-with", "$key", "a"]),
            json!(["content-length-range", 0]),
            json!(["content-length-range", -1, 0]),
            json!(["eq", "$key", "a".repeat(AccessPolicy::MAX_BYTES)]),
        ];
        for condition in conditions {
            assert!(matches!(parse(json!([condition])), Err(FormRefusal::Malformed(_))));
        }
    }
}
