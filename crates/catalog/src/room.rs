//! How much more a store can take.

/// A store calls itself full while it still takes commits, because deletes, repairs and restarts need some room too.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Room {
    /// Or the store cannot tell.
    #[default]
    Plenty,
    /// A few seconds of uploads could fill it.
    Little,
    /// Nothing should be added that can be refused. The text says how full it is.
    Full(String),
}

impl Room {
    /// What to tell someone who wants to add to it, if it is full.
    pub fn refusal(&self) -> Option<String> {
        let Self::Full(how) = self else { return None };
        Some(format!(
            "the catalogue is full: {how}; delete objects, or give the catalogue more room"
        ))
    }
}
