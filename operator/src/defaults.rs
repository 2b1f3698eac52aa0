//! The operator's flags for images.

/// The images of a cluster that names none.
#[derive(Clone, clap::Args)]
pub(crate) struct Images {
    /// The image of agents
    #[arg(long, value_name = "IMAGE")]
    pub(crate) agent_image: String,
    /// The image of etcd
    #[arg(long, value_name = "IMAGE")]
    pub(crate) catalog_image: String,
}
