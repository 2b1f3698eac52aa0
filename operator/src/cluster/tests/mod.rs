//! Tests of the plans, in a model of what they act on.

mod authority;
mod binding;
mod clouds;
mod disks;
mod first_install;
mod kubernetes;
mod manifests;
mod mishaps;
mod moving;
mod orders;
mod platforms;
mod recovery;
mod site;
mod stories;
mod world;
