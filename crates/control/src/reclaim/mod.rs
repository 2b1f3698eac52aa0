pub(crate) mod dead_files;
pub(crate) mod garbage;
pub(crate) mod lifecycle;
pub(crate) mod live_bytes;
