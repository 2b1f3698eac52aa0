//! Whose turn it is to be disrupted. Node drains and upgrades share it, so together they take one failure domain.

use std::collections::BTreeSet;

use crate::problem::{Problem, Reason, short_list};

/// What matters of an agent here.
#[derive(Clone, Copy, Debug)]
pub(super) struct AgentState<'a> {
    pub(super) domain: &'a str,
    pub(super) disrupted: bool,
    /// Every stripe can be read without its failure domain.
    pub(super) spare: bool,
    /// Somebody is waiting to restart it.
    pub(super) wanted: bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Turn<'a> {
    /// The first agent to be evicted decides.
    Anyone,
    Domain(&'a str),
    Nobody(Problem),
}

impl<'a> Turn<'a> {
    pub(super) fn decide(agents: &[AgentState<'a>]) -> Self {
        let disrupted = domains(agents, |agent| agent.disrupted);
        let needed = domains(agents, |agent| !agent.spare);
        let wanted = domains(agents, |agent| agent.wanted);
        if disrupted.len() > 1 {
            let message = format!(
                "agents are down in {}; drains wait until they are back or rebuilt",
                list(&disrupted)
            );
            return Self::Nobody(Problem::new(Reason::SeveralDomainsDown, message));
        }

        let next = disrupted.first().or_else(|| wanted.difference(&needed).next());
        match next {
            Some(domain) if !needed.contains(domain) => Self::Domain(domain),
            None if needed.is_empty() => Self::Anyone,
            _ => {
                let message = format!(
                    "some stripes could not be read without {}; drains wait for repair",
                    list(&needed)
                );
                Self::Nobody(Problem::new(Reason::RedundancyLow, message))
            }
        }
    }

    pub(super) fn problem(&self) -> Option<Problem> {
        match self {
            Self::Anyone => None,
            Self::Domain(domain) => Some(Problem::new(
                Reason::DomainDisrupted,
                format!("only nodes of {domain} can be drained, until its agents are back or their chunks are rebuilt"),
            )),
            Self::Nobody(problem) => Some(problem.clone()),
        }
    }
}

/// The failure domains with such an agent.
fn domains<'a>(agents: &[AgentState<'a>], include: fn(&AgentState) -> bool) -> BTreeSet<&'a str> {
    let included = agents.iter().filter(|agent| include(agent));
    included.map(|agent| agent.domain).collect()
}

fn list(domains: &BTreeSet<&str>) -> String {
    let names: Vec<_> = domains.iter().map(ToString::to_string).collect();
    short_list(&names)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_turn_goes_to_a_disrupted_domain_only_while_the_stripes_can_spare_it() {
        let decide = |flags: [&str; 3]| {
            let state = |(domain, flags): (&'static str, &str)| AgentState {
                domain,
                disrupted: flags.contains("down"),
                spare: !flags.contains("needed"),
                wanted: flags.contains("wanted"),
            };
            let agents: Vec<_> = ["a", "b", "c"].into_iter().zip(flags).map(state).collect();
            match Turn::decide(&agents) {
                Turn::Anyone => "anyone",
                Turn::Domain(domain) => domain,
                Turn::Nobody(problem) => problem.reason.into(),
            }
        };
        assert_eq!(decide(["", "", ""]), "anyone");
        assert_eq!(decide(["wanted", "down", ""]), "b");
        assert_eq!(decide(["wanted needed", "", "wanted"]), "c");
        assert_eq!(decide(["down needed", "wanted", ""]), "RedundancyLow");
        assert_eq!(decide(["down", "down", ""]), "SeveralDomainsDown");
    }
}
