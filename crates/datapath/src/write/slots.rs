//! Tells a writer's open stripes apart. The coordinator seals a stripe once it sees a later one in the same slot.

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::Mutex;
use reweave_catalog::records::WriterName;
use reweave_types::random;

/// Clones share them.
#[derive(Clone)]
pub(super) struct Slots {
    gateway: Arc<str>,
    run: u32,
    taken: Arc<Mutex<BTreeSet<u8>>>,
}

/// It is free again when this is dropped.
pub(super) struct Slot {
    slots: Slots,
    number: u8,
}

impl Slots {
    pub(super) fn new(gateway: &str) -> Self {
        Self {
            gateway: gateway.into(),
            run: random(),
            taken: Arc::default(),
        }
    }

    /// The lowest that is free, so that a stripe which could not be sealed soon has a successor.
    pub(super) fn take(&self) -> Slot {
        let mut taken = self.taken.lock();
        let number = (0..u8::MAX).find(|number| !taken.contains(number));
        let number = number.expect("lanes and losers are few");
        taken.insert(number);
        Slot {
            slots: self.clone(),
            number,
        }
    }
}

impl Slot {
    pub(super) fn writer_name(&self) -> String {
        WriterName::new(&self.slots.gateway, self.slots.run, self.number).to_string()
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.slots.taken.lock().remove(&self.number);
    }
}
