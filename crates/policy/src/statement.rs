//! One statement of a policy.

use std::collections::BTreeMap;

use crate::{
    action::ActionSet,
    condition::{Condition, TooLong},
    fact::Carrier,
    json::Json,
    pattern::{Pattern, Syntax, matches_wildcards},
    policy::{Holder, Question},
    principal::Principal,
};

const ARN: &str = "arn:aws:s3:::";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Statement {
    pub(crate) denies: bool,
    /// A key's policy names none.
    principals: Option<Listed<Principal>>,
    actions: ActionSet,
    resources: Listed<Pattern>,
    conditions: Vec<Condition>,
    /// It allows anyone at all.
    pub(crate) is_public: bool,
}

/// A field, or its `Not` form.
#[derive(Clone, Debug, PartialEq)]
struct Listed<T> {
    items: Vec<T>,
    is_negated: bool,
}

impl<T> Listed<T> {
    fn take(
        fields: &mut BTreeMap<String, Json>,
        name: &str,
        parse: impl FnOnce(Json) -> Result<Vec<T>, String>,
    ) -> Result<Option<Self>, String> {
        let (json, is_negated) = match (fields.remove(name), fields.remove(&format!("Not{name}"))) {
            (None, None) => return Ok(None),
            (Some(json), None) => (json, false),
            (None, Some(json)) => (json, true),
            (Some(_), Some(_)) => return Err(format!("it has both {name} and Not{name}")),
        };
        let items = parse(json)?;
        Ok(Some(Self { items, is_negated }))
    }

    fn covers(&self, is_match: impl Fn(&T) -> bool) -> bool {
        self.items.iter().any(is_match) != self.is_negated
    }
}

impl Statement {
    pub(crate) fn parse(json: Json, holder: Holder<'_>, has_variables: bool) -> Result<Self, String> {
        let mut fields = json.into_object("it")?;
        fields.remove("Sid").map(|id| id.into_text("Sid")).transpose()?;
        let denies = match fields.remove("Effect") {
            Some(Json::Text(effect)) if effect == "Allow" || effect == "Deny" => effect == "Deny",
            _ => return Err("it needs an Effect, which is Allow or Deny".into()),
        };
        let mut principals = Listed::take(&mut fields, "Principal", Principal::parse_all)?;
        let actions = Listed::take(&mut fields, "Action", |json| json.into_texts("Action"))?;
        let resources = Listed::take(&mut fields, "Resource", |json| {
            let texts = json.into_texts("Resource")?;
            texts.iter().map(|text| resource(text, holder, has_variables)).collect()
        })?;
        let conditions = match fields.remove("Condition") {
            Some(json) => Condition::parse_all(json, has_variables)?,
            None => Vec::new(),
        };
        if let Some(name) = fields.keys().next() {
            return Err(format!("{name:?} is no field of a statement"));
        }
        check_principals(principals.as_ref(), holder, denies)?;
        if let Some(denied) = principals.as_mut().filter(|listed| denies && !listed.is_negated)
            && denied.items.contains(&Principal::Root)
        {
            denied.items.push(Principal::Account);
        }

        let actions = actions.ok_or("it needs an Action or a NotAction")?;
        if !actions.is_negated && conditions.iter().any(Condition::needs_object) {
            check_sees_object(&actions.items)?;
        }
        let named = ActionSet::parse(&actions.items)?;
        let is_for_everyone = principals.iter().any(|all| all.items.contains(&Principal::Everyone));
        Ok(Self {
            denies,
            principals,
            actions: if actions.is_negated { named.all_others() } else { named },
            resources: resources.ok_or("it needs a Resource or a NotResource")?,
            is_public: !denies && is_for_everyone && !conditions.iter().any(Condition::names_callers),
            conditions,
        })
    }

    /// `resource` is the bucket, or `BUCKET/KEY`.
    pub(crate) fn applies(&self, question: &Question<'_>, resource: &str) -> Result<bool, TooLong> {
        let identity = question.identity;
        let is_about_caller = |principals: &Listed<Principal>| principals.covers(|principal| principal.is(identity));
        let is_about_request = self.actions.contains(question.action)
            && self.principals.as_ref().is_none_or(is_about_caller)
            && self.resources.covers(|pattern| pattern.matches(resource, identity));
        if !is_about_request {
            return Ok(false);
        }
        // A Deny whose conditions lie in several requests would hold in none, so each of those assumes the worst.
        let is_decided_here = || {
            let mut carriers = self.conditions.iter().map(|condition| condition.carrier(question));
            carriers.any(|carrier| carrier == Carrier::ThisRequest)
        };
        for condition in &self.conditions {
            let holds = if condition.carrier(question) == Carrier::AnotherRequest {
                !self.denies || is_decided_here()
            } else {
                condition.holds(question)?
            };
            if !holds {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(crate) fn pieces_after_stars(&self) -> usize {
        let of_conditions = self.conditions.iter().flat_map(Condition::patterns);
        let patterns = self.resources.items.iter().chain(of_conditions);
        patterns.map(Pattern::pieces_after_star).sum()
    }

    pub(crate) fn key_ids(&self) -> impl Iterator<Item = &str> {
        let all = self.principals.iter().flat_map(|principals| &principals.items);
        all.filter_map(|principal| match principal {
            Principal::Id(id) => Some(id.as_str()),
            _ => None,
        })
    }

    /// Whether it would apply to the caller even without its `*`.
    pub(crate) fn names(&self, question: &Question<'_>) -> bool {
        let mut all = self.principals.iter().flat_map(|principals| &principals.items);
        all.any(|principal| *principal != Principal::Everyone && principal.is(question.identity))
    }
}

fn resource(text: &str, holder: Holder<'_>, has_variables: bool) -> Result<Pattern, String> {
    let path = if text == "*" {
        Some(text)
    } else {
        text.strip_prefix(ARN)
    };
    let path = path.filter(|path| !path.is_empty());
    let path = path.ok_or_else(|| format!("{text:?} is no resource; write {ARN}BUCKET or {ARN}BUCKET/KEY"))?;

    let named_bucket = path.split('/').next().unwrap_or_default();
    if let Holder::Bucket(bucket) = holder
        && !matches_wildcards(named_bucket, bucket)
    {
        return Err(format!("the resource {text:?} is not in the bucket {bucket}"));
    }
    let syntax = Syntax {
        has_wildcards: true,
        has_variables,
    };
    Pattern::parse(path, syntax)
}

/// As in S3, a write or a delete is judged without the object that it replaces.
fn check_sees_object(actions: &[String]) -> Result<(), String> {
    let blind = ["s3:PutObject", "s3:DeleteObject", "s3:DeleteObjectVersion"];
    let is_blind = |action: &&String| blind.iter().any(|name| name.eq_ignore_ascii_case(action));
    match actions.iter().find(is_blind) {
        Some(action) => Err(format!("{action} is judged without s3:ExistingObjectTag")),
        None => Ok(()),
    }
}

fn check_principals(principals: Option<&Listed<Principal>>, holder: Holder<'_>, denies: bool) -> Result<(), String> {
    let principals = match (holder, principals) {
        (Holder::Key, None) => return Ok(()),
        (Holder::Key, Some(_)) => return Err("a key's policy is about that key, and names no Principal".into()),
        (Holder::Bucket(_), None) => return Err("it needs a Principal".into()),
        (Holder::Bucket(_), Some(principals)) => principals,
    };
    if principals.is_negated && !denies {
        return Err("NotPrincipal goes only with Deny, since Allow would give the bucket to everyone else".into());
    }
    for principal in &principals.items {
        if let Principal::Foreign(text) = principal
            && denies
            && !principals.is_negated
        {
            return Err(format!(
                "{text:?} is of another account, so denying it would deny nobody"
            ));
        }
    }
    Ok(())
}
