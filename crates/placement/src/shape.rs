//! A code as placement sees it.

use reweave_codes::Code;

use crate::{
    error::{PlacementError, Unplaceable},
    location::FailureDomain,
};

/// What placement needs to know of a code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    pub chunks: usize,
    pub data: usize,
    /// Any this many chunks may be lost.
    pub tolerance: usize,
    /// This many failure domains may be lost at once.
    pub tolerate: usize,
    /// How many groups of data chunks have a local parity chunk, or 0.
    pub local_groups: usize,
}

impl Shape {
    pub fn of(code: &Code, tolerate: usize) -> Self {
        Self {
            chunks: code.chunks(),
            data: code.data_chunks(),
            tolerance: code.tolerance(),
            tolerate,
            local_groups: code.local_groups(),
        }
    }

    /// Whether any topology with failure domains at `level` could hold the code.
    pub fn check_code(code: &Code, tolerate: usize, level: FailureDomain) -> Result<(), Unplaceable> {
        Self::of(code, tolerate).check()?;
        if code.domain_groups().is_empty() {
            Ok(())
        } else if level == FailureDomain::Node {
            Err(Unplaceable::NoDomains)
        } else if tolerate > 1 {
            Err(Unplaceable::Tolerate(tolerate))
        } else {
            Ok(())
        }
    }

    /// The most chunks of a stripe that one failure domain may hold.
    pub fn per_domain(&self) -> usize {
        self.tolerance.checked_div(self.tolerate).unwrap_or(0)
    }

    /// Whether any topology could hold such a stripe.
    pub fn check(&self) -> Result<(), PlacementError> {
        if self.per_domain() == 0 {
            Err(PlacementError::Tolerate {
                tolerance: self.tolerance,
                tolerate: self.tolerate,
            })
        } else {
            Ok(())
        }
    }

    /// Each chunk's index, in the order in which they are put into groups: a local group is followed by its parity.
    pub(crate) fn order(&self) -> Vec<usize> {
        let size = self.data / self.local_groups.max(1);
        let mut order = Vec::with_capacity(self.chunks);
        for group in 0..self.local_groups {
            order.extend(group * size..(group + 1) * size);
            order.push(self.data + group);
        }
        order.extend(order.len()..self.chunks);
        order
    }

    /// The same with `count` chunks fewer.
    pub(crate) fn without(&self, count: usize) -> Self {
        Self {
            chunks: self.chunks - count,
            ..self.clone()
        }
    }
}

/// The size of each group that must lie in one failure domain, if the code has such groups.
pub(crate) fn domain_group_size(code: &Code) -> Option<usize> {
    code.domain_groups().first().map(|group| group.len())
}

/// The sizes of `count` groups that share `chunks` as evenly as can be, the larger ones first.
pub(crate) fn group_sizes(chunks: usize, count: usize) -> Vec<usize> {
    (0..count)
        .map(|group| chunks / count + usize::from(group < chunks % count))
        .collect()
}

/// How a stripe is cut into groups, one for each failure domain that it lies in.
#[derive(Clone)]
pub(crate) struct Grouping {
    /// Largest first.
    pub(crate) sizes: Vec<usize>,
    /// Chunks beyond those, which go to one of the groups.
    pub(crate) extra: usize,
}
