//! One file for each parser. Its first lines say what an input is, and what must hold besides what `Target::check` asks.

mod archive;
mod backup;
mod catalog;
mod chunk_file;
mod names;
mod peer_replies;
mod peer_requests;
mod policy;
mod records;
mod s3_chunks;
mod s3_form;
mod s3_xml;
mod token;
mod volume_files;

use crate::target::Target;

pub(crate) const ALL: &[Target] = &[
    archive::TARGET,
    backup::TARGET,
    catalog::TARGET,
    chunk_file::TARGET,
    names::TARGET,
    peer_replies::TARGET,
    peer_requests::TARGET,
    policy::TARGET,
    records::TARGET,
    s3_chunks::TARGET,
    s3_form::TARGET,
    s3_xml::TARGET,
    token::TARGET,
    volume_files::TARGET,
];
