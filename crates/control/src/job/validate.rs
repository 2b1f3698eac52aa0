//! What a new job may ask for.

use super::model::{JobKind, JobSpec};
use crate::state::Health;

pub(crate) fn check_name(name: &str) -> Result<(), String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if name.is_empty() || name.len() > 320 || !name.bytes().all(is_allowed) {
        return Err("a job's name is 1 to 320 letters, digits, dots, dashes and underscores".into());
    }
    Ok(())
}

pub(super) fn validate(name: &str, spec: &JobSpec, health: &Health) -> Result<(), String> {
    check_name(name)?;

    let topology = &health.members.topology;
    let mut named = spec.nodes.iter().chain(&spec.to);
    if let Some(unknown) = named.find(|node| topology.find(node).is_none()) {
        return Err(format!(
            "there is no node {unknown:?}; `reweave status` lists the nodes"
        ));
    }
    if let Some(to) = &spec.to
        && topology.find(to).is_some_and(|node| !health.has_answered(node))
    {
        return Err(format!(
            "node {to} is down, so it cannot take the chunks; start it, or choose another"
        ));
    }

    if matches!(spec.kind, JobKind::Scrub | JobKind::Compact) && (spec.to.is_some() || spec.dry_run) {
        return Err(format!("a {} job has no target and no dry run", spec.kind));
    }
    if spec.recode && spec.kind != JobKind::Compact {
        return Err("only a compaction can change stripes' code".into());
    }
    if spec.kind == JobKind::Drain && (spec.method.is_some() || spec.to.is_some()) {
        return Err("a drain takes no method or target".into());
    }
    if !matches!(spec.kind, JobKind::Repair | JobKind::Drain) && (spec.method.is_some() || !spec.nodes.is_empty()) {
        return Err(format!("a {} job takes no nodes or method", spec.kind));
    }
    Ok(())
}
