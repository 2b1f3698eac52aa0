//! One condition of a statement: an operator, a key and its values.

use std::{borrow::Cow, cmp::Ordering, net::IpAddr};

use ipnet::IpNet;
use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use crate::{
    fact::{Carrier, ConditionKey, Fact},
    json::Json,
    pattern::{Pattern, Syntax},
    policy::Question,
    principal::{ACCOUNT, Identity},
};

/// Matching takes up to the product of a value's length and a policy's.
const MAX_VALUE_BYTES: usize = 2048;
/// A network that is wider than this is as good as everyone.
const LEAST_PREFIX_V4: u8 = 8;
const LEAST_PREFIX_V6: u8 = 32;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Condition {
    key: ConditionKey,
    test: Test,
    is_negated: bool,
    /// Whether each of the request's values must pass, or just one.
    needs_all: bool,
    holds_if_absent: bool,
}

/// A value passes if it fits any one of those that the policy lists.
#[derive(Clone, Debug, PartialEq)]
enum Test {
    Like(Vec<Pattern>),
    EqualInAnyCase(Vec<Pattern>),
    /// The orders that pass, and the numbers or times to compare with.
    Ordered(&'static [Ordering], Vec<f64>),
    InNetwork(Vec<IpNet>),
    /// Every value passes, or none does.
    Fixed(bool),
}

/// A value of the request is too long to be matched.
pub(crate) struct TooLong;

impl Condition {
    pub(crate) fn parse_all(json: Json, has_variables: bool) -> Result<Vec<Self>, String> {
        let mut conditions = Vec::new();
        for (operator, keys) in json.into_object("Condition")? {
            let keys = keys.into_object(&operator)?;
            if keys.is_empty() {
                return Err(format!("{operator} has no condition key"));
            }
            for (name, values) in keys {
                let key = ConditionKey::parse(&name);
                let key = key.ok_or_else(|| format!("the condition key {name:?} is not supported"))?;
                let values = values.into_texts(&name)?;
                conditions.push(Self::parse(&operator, key, &values, has_variables)?);
            }
        }
        Ok(conditions)
    }

    fn parse(operator: &str, key: ConditionKey, values: &[String], has_variables: bool) -> Result<Self, String> {
        if operator == "Null" {
            return Self::null(key, values);
        }
        let unknown = || format!("the condition operator {operator:?} is not supported");
        let (for_all, name) = match operator.split_once(':') {
            Some(("ForAllValues", name)) => (Some(true), name),
            Some(("ForAnyValue", name)) => (Some(false), name),
            Some(_) => return Err(unknown()),
            None => (None, operator),
        };
        let (name, if_exists) = name.strip_suffix("IfExists").map_or((name, false), |name| (name, true));
        let (name, is_negated) = without_not(name);

        let test = Test::parse(name, &key, values, has_variables)?.ok_or_else(unknown)?;
        // With no quantifier, a negated operator says that no value fits.
        let needs_all = for_all.unwrap_or(is_negated);
        Ok(Self {
            key,
            test,
            is_negated,
            needs_all,
            holds_if_absent: if_exists || needs_all,
        })
    }

    fn null(key: ConditionKey, values: &[String]) -> Result<Self, String> {
        let wants_absent = parse_each(values, parse_bool, "true or false")?;
        Ok(Self {
            key,
            test: Test::Fixed(wants_absent.contains(&false)),
            is_negated: false,
            needs_all: false,
            holds_if_absent: wants_absent.contains(&true),
        })
    }

    pub(crate) fn carrier(&self, question: &Question<'_>) -> Carrier {
        match &self.key {
            ConditionKey::Fact(fact) => question.facts.carrier(fact),
            _ => Carrier::EveryRequest,
        }
    }

    pub(crate) fn needs_object(&self) -> bool {
        matches!(self.key, ConditionKey::Fact(Fact::ExistingTag(_)))
    }

    pub(crate) fn patterns(&self) -> &[Pattern] {
        match &self.test {
            Test::Like(patterns) => patterns,
            _ => &[],
        }
    }

    pub(crate) fn holds(&self, question: &Question<'_>) -> Result<bool, TooLong> {
        let identity = question.identity;
        let values = match &self.key {
            ConditionKey::UserName => Vec::from_iter(identity.name().map(Cow::from)),
            ConditionKey::UserId => Vec::from_iter(identity.id().map(Cow::from)),
            ConditionKey::PrincipalArn => Vec::from_iter(identity.arn().map(Cow::from)),
            ConditionKey::Fact(fact) => question.facts.values(fact),
        };
        if values.is_empty() {
            return Ok(self.holds_if_absent);
        }
        if values.iter().any(|value| value.len() > MAX_VALUE_BYTES) {
            return Err(TooLong);
        }
        let passes = |value: &Cow<'_, str>| self.test.passes(value, identity) != self.is_negated;
        Ok(if self.needs_all {
            values.iter().all(passes)
        } else {
            values.iter().any(passes)
        })
    }

    /// Whether it narrows everyone down to known callers or networks, by something that a caller cannot make up.
    pub(crate) fn names_callers(&self) -> bool {
        if self.is_negated || self.holds_if_absent {
            return false;
        }
        let is_narrow = |network: &IpNet| match network {
            IpNet::V4(network) => network.prefix_len() >= LEAST_PREFIX_V4,
            IpNet::V6(network) => network.prefix_len() >= LEAST_PREFIX_V6,
        };
        match (&self.key, &self.test) {
            (_, Test::InNetwork(networks)) => networks.iter().all(is_narrow),
            (ConditionKey::Fact(_), _) => false,
            (_, Test::Like(patterns) | Test::EqualInAnyCase(patterns)) => patterns.iter().all(Pattern::is_fixed),
            _ => false,
        }
    }
}

fn without_not(operator: &str) -> (&str, bool) {
    let plain = match operator {
        "ArnNotEquals" => "ArnEquals",
        "ArnNotLike" => "ArnLike",
        "DateNotEquals" => "DateEquals",
        "NotIpAddress" => "IpAddress",
        "NumericNotEquals" => "NumericEquals",
        "StringNotEquals" => "StringEquals",
        "StringNotEqualsIgnoreCase" => "StringEqualsIgnoreCase",
        "StringNotLike" => "StringLike",
        _ => return (operator, false),
    };
    (plain, true)
}

impl Test {
    /// `None` if there is no such operator.
    fn parse(name: &str, key: &ConditionKey, values: &[String], has_variables: bool) -> Result<Option<Self>, String> {
        let patterns = |has_wildcards| -> Result<Vec<Pattern>, String> {
            let syntax = Syntax {
                has_wildcards,
                has_variables,
            };
            let parse = |value: &String| Pattern::parse(&as_requests_have_it(key, value), syntax);
            values.iter().map(parse).collect()
        };
        let is_address = *key == ConditionKey::Fact(Fact::SourceAddress);
        let is_time = matches!(key, ConditionKey::Fact(Fact::Now | Fact::RetainUntil));
        let test = match name {
            // Such a condition would never hold, and a Deny with it never deny.
            _ if is_address != (name == "IpAddress") => {
                return Err("aws:SourceIp goes with IpAddress or NotIpAddress, and they with it alone".into());
            }
            _ if is_time && !name.starts_with("Date") && !name.starts_with("Numeric") => {
                return Err("a time goes with a Date or Numeric operator".into());
            }
            "StringEquals" => Self::Like(patterns(false)?),
            "StringLike" | "ArnEquals" | "ArnLike" => Self::Like(patterns(true)?),
            "StringEqualsIgnoreCase" => Self::EqualInAnyCase(patterns(false)?),
            "Bool" => {
                parse_each(values, parse_bool, "true or false")?;
                Self::EqualInAnyCase(patterns(false)?)
            }
            "IpAddress" => Self::InNetwork(parse_each(values, parse_network, "an address or a network")?),
            _ => return Self::ordered(name, values),
        };
        Ok(Some(test))
    }

    fn ordered(name: &str, values: &[String]) -> Result<Option<Self>, String> {
        use Ordering::{Equal, Greater, Less};
        let (order, numbers) = match (name.strip_prefix("Numeric"), name.strip_prefix("Date")) {
            (Some(order), _) => (order, parse_each(values, parse_number, "a number")),
            (_, Some(order)) => (
                order,
                parse_each(values, parse_time, "a time like 2027-01-31T09:30:00Z"),
            ),
            _ => return Ok(None),
        };
        let orders: &[Ordering] = match order {
            "Equals" => &[Equal],
            "LessThan" => &[Less],
            "LessThanEquals" => &[Less, Equal],
            "GreaterThan" => &[Greater],
            "GreaterThanEquals" => &[Greater, Equal],
            _ => return Ok(None),
        };
        Ok(Some(Self::Ordered(orders, numbers?)))
    }

    fn passes(&self, value: &str, identity: Identity<'_>) -> bool {
        match self {
            Self::Like(patterns) => patterns.iter().any(|pattern| pattern.matches(value, identity)),
            Self::EqualInAnyCase(patterns) => {
                let value = value.to_lowercase();
                let mut texts = patterns.iter().filter_map(|pattern| pattern.fill_in(identity));
                texts.any(|text| text.to_lowercase() == value)
            }
            Self::Ordered(orders, numbers) => {
                let Some(value) = parse_number(value) else { return false };
                let mut found = numbers.iter().filter_map(|number| value.partial_cmp(number));
                found.any(|order| orders.contains(&order))
            }
            Self::InNetwork(networks) => {
                let Ok(address) = value.parse::<IpAddr>() else {
                    return false;
                };
                networks.iter().any(|network| network.contains(&address))
            }
            Self::Fixed(passes) => *passes,
        }
    }
}

/// Some values can be written in two ways.
fn as_requests_have_it<'a>(key: &ConditionKey, value: &'a str) -> Cow<'a, str> {
    match (key, value.strip_prefix('/'), value.strip_prefix("arn:aws:iam:::")) {
        (ConditionKey::Fact(Fact::CopySource), Some(source), _) => source.into(),
        (ConditionKey::PrincipalArn, _, Some(name)) => format!("arn:aws:iam::{ACCOUNT}:{name}").into(),
        _ => value.into(),
    }
}

fn parse_each<T>(values: &[String], parse: fn(&str) -> Option<T>, what: &str) -> Result<Vec<T>, String> {
    let one = |value: &String| parse(value).ok_or_else(|| format!("{value:?} is not {what}"));
    values.iter().map(one).collect()
}

fn parse_bool(text: &str) -> Option<bool> {
    text.to_ascii_lowercase().parse().ok()
}

fn parse_number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

/// In seconds since 1970.
fn parse_time(text: &str) -> Option<f64> {
    let date = |text: &str| OffsetDateTime::parse(text, &Rfc3339).ok();
    let date = date(text).or_else(|| date(&format!("{text}T00:00:00Z")));
    date.map(|date| date.unix_timestamp() as f64).or(parse_number(text))
}

fn parse_network(text: &str) -> Option<IpNet> {
    text.parse()
        .ok()
        .or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}
