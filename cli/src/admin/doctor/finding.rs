//! What a check has found.

use std::fmt;

use console::style;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Level {
    Ok,
    /// It works, with a risk.
    Warning,
    Problem,
}

#[derive(Debug, Serialize)]
pub(super) struct Finding {
    pub(super) check: Check,
    pub(super) level: Level,
    pub(super) message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) remedy: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub(super) enum Check {
    Version,
    Labels,
    Code,
    Clocks,
    Class,
    Disks,
    Etcd,
    Cluster,
    Peers,
}

impl Check {
    pub(super) fn ok(self, message: impl Into<String>) -> Finding {
        Finding {
            check: self,
            level: Level::Ok,
            message: message.into(),
            remedy: None,
        }
    }

    pub(super) fn warning(self, message: impl Into<String>, remedy: impl Into<String>) -> Finding {
        Finding {
            level: Level::Warning,
            remedy: Some(remedy.into()),
            ..self.ok(message)
        }
    }

    pub(super) fn problem(self, message: impl Into<String>, remedy: impl Into<String>) -> Finding {
        Finding {
            level: Level::Problem,
            ..self.warning(message, remedy)
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mark = match self.level {
            Level::Ok => style("✓").green(),
            Level::Warning => style("!").yellow(),
            Level::Problem => style("✗").red(),
        };
        // Others have chosen some of the words, which must not drive the terminal.
        let plain = |text: &str| text.replace(char::is_control, " ");
        write!(out, "  {mark} {:8} {}", self.check, plain(&self.message))?;
        match &self.remedy {
            Some(remedy) => write!(out, "\n    {:8} → {}", "", plain(remedy)),
            None => Ok(()),
        }
    }
}

/// The first few, and how many more there are.
pub(super) fn some_of(names: &[impl AsRef<str>]) -> String {
    const SHOWN: usize = 5;
    let shown = Vec::from_iter(names.iter().take(SHOWN).map(AsRef::as_ref)).join(", ");
    match names.len().saturating_sub(SHOWN) {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
