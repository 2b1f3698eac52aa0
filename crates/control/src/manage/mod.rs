pub(crate) mod buckets;
pub(crate) mod keys;
pub(crate) mod nodes;
pub(crate) mod status;
