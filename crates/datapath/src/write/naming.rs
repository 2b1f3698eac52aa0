//! Gives small objects their names in the commit that lengthens their stripe, so that each is one call and one record.

use reweave_catalog::{
    Batch, Entry, Group, Revision, Ride, Rider, Seats,
    records::{Extent, NamePage},
};
use reweave_types::StripeId;

/// Makes the batch that puts an object, given where its one piece lies. That differs if a stripe fails under it.
pub(crate) type Namer = Box<dyn Fn(Extent) -> Rider + Send + Sync>;

/// What became of an object's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Naming {
    Committed(Revision),
    /// With what its key held.
    Refused(Option<Entry>),
    /// The blob is more than one piece, or could not share its row's commit.
    Untried,
}

impl Naming {
    /// From its ride, if it had one, in the commit at `revision`.
    pub fn new(ride: Option<Ride>, revision: Revision) -> Self {
        match ride {
            Some(Ride::Committed) => Self::Committed(revision),
            Some(Ride::Refused(entry)) => Self::Refused(entry),
            None => Self::Untried,
        }
    }
}

/// The last page of an open stripe's names. Only the stripe's writer changes it.
#[derive(Default)]
pub(super) struct OpenPage {
    number: u64,
    page: NamePage,
}

impl OpenPage {
    /// The commit for `lengthening` and as many riders as can share it, and for each rider whether it does. A name is
    /// listed even if its rider is then refused, which does no harm.
    pub(super) fn group(
        &mut self,
        stripe: StripeId,
        lengthening: Batch,
        riders: Vec<Option<Rider>>,
    ) -> (Group, Vec<bool>) {
        if self.page.is_full() {
            self.number += 1;
            self.page = NamePage::default();
        }
        let mut group = Group {
            lead: lengthening,
            riders: Vec::new(),
        };
        let mut seats = Seats::default();
        let mut are_seated = Vec::with_capacity(riders.len());
        for rider in riders {
            let seated = rider.filter(|rider| seats.take(rider));
            are_seated.push(seated.is_some());
            group.riders.extend(seated);
        }

        for rider in &group.riders {
            self.page.add(&rider.key);
        }
        if !group.riders.is_empty() {
            group.lead = group.lead.put(&(stripe, self.number), &self.page);
        }
        (group, are_seated)
    }
}
