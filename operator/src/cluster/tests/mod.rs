//! Tests of the plans, in a model of what they act on.

mod kubernetes;
mod manifests;
mod stories;
mod world;
