//! A whole policy.

use crate::{
    action::Action,
    condition::TooLong,
    fact::Facts,
    json::{self, Json},
    principal::Identity,
    statement::Statement,
};

/// Only this version of the language has variables.
const CURRENT_VERSION: &str = "2012-10-17";
const FIRST_VERSION: &str = "2008-10-17";
/// Each may be tried at every character of a key or a header, so this bounds the time of a decision.
const MAX_PIECES_AFTER_STARS: usize = 500;

#[derive(Clone, Debug, PartialEq)]
pub struct AccessPolicy {
    statements: Vec<Statement>,
}

/// What a policy is attached to.
#[derive(Clone, Copy, Debug)]
pub enum Holder<'a> {
    Bucket(&'a str),
    /// Or a session.
    Key,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct BadPolicy(String);

pub struct Question<'a> {
    pub identity: Identity<'a>,
    pub action: Action,
    pub bucket: &'a str,
    /// `None` if it is about the bucket itself.
    pub key: Option<&'a str>,
    pub facts: &'a dyn Facts,
}

/// Of several statements or policies, the greatest counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Decision {
    Silent,
    /// Only because it allows anyone at all.
    Public,
    Allow,
    Deny,
}

impl AccessPolicy {
    /// As in S3.
    pub const MAX_BYTES: usize = 20 << 10;

    pub fn parse(text: &str, holder: Holder<'_>) -> Result<Self, BadPolicy> {
        let statements = statements(text, holder).map_err(BadPolicy)?;
        Ok(Self { statements })
    }

    /// The text without a byte-order mark, which a client's JSON parser would refuse.
    pub fn clean(text: &str) -> &str {
        json::without_mark(text)
    }

    pub fn is_public(&self) -> bool {
        self.statements.iter().any(|statement| statement.is_public)
    }

    /// The access keys that it names by their ids.
    pub fn key_ids(&self) -> impl Iterator<Item = &str> {
        self.statements.iter().flat_map(Statement::key_ids)
    }

    /// A request with a value too long for a condition to match is denied.
    pub fn decide(&self, question: &Question<'_>) -> Decision {
        let resource = match question.key {
            Some(key) => &[question.bucket, "/", key].concat(),
            None => question.bucket,
        };
        let decision = |statement: &Statement| match statement.applies(question, resource) {
            Ok(false) => Decision::Silent,
            Ok(true) if statement.denies => Decision::Deny,
            Ok(true) if statement.is_public && !statement.names(question) => Decision::Public,
            Ok(true) => Decision::Allow,
            Err(TooLong) => Decision::Deny,
        };
        self.statements.iter().map(decision).max().unwrap_or(Decision::Silent)
    }
}

fn statements(text: &str, holder: Holder<'_>) -> Result<Vec<Statement>, String> {
    let most = AccessPolicy::MAX_BYTES;
    if AccessPolicy::clean(text).len() > most {
        return Err(format!("a policy may have at most {most} bytes"));
    }
    let json = Json::parse(text).map_err(|why| format!("the policy is not valid JSON: {why}"))?;
    let mut fields = json.into_object("a policy")?;

    fields.remove("Id").map(|id| id.into_text("Id")).transpose()?;
    let version = fields.remove("Version").map(|version| version.into_text("Version"));
    let has_variables = match version.transpose()?.as_deref() {
        Some(CURRENT_VERSION) => true,
        None | Some(FIRST_VERSION) => false,
        Some(_) => return Err(format!("a policy's Version is {CURRENT_VERSION}")),
    };
    let listed = fields.remove("Statement").map(Json::into_list).unwrap_or_default();
    if let Some(name) = fields.keys().next() {
        return Err(format!("{name:?} is no field of a policy"));
    }
    if listed.is_empty() {
        return Err("a policy needs at least one Statement".into());
    }

    let parse = |(number, json): (usize, Json)| {
        Statement::parse(json, holder, has_variables).map_err(|why| format!("statement {number}: {why}"))
    };
    let statements: Vec<_> = (1..).zip(listed).map(parse).collect::<Result<_, _>>()?;
    if statements.iter().map(Statement::pieces_after_stars).sum::<usize>() > MAX_PIECES_AFTER_STARS {
        return Err(format!(
            "a policy may have at most {MAX_PIECES_AFTER_STARS} wildcards and texts that follow a pattern's first *"
        ));
    }
    Ok(statements)
}
