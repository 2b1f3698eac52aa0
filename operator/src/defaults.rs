//! The operator's flags for the pods that it makes.

/// For a cluster whose spec does not say otherwise.
#[derive(Clone, clap::Args)]
pub(crate) struct Defaults {
    /// The image of agents
    #[arg(long, value_name = "IMAGE")]
    pub(crate) agent_image: String,
    /// The image of etcd
    #[arg(long, value_name = "IMAGE")]
    pub(crate) catalog_image: String,
    /// The PriorityClass of agents and etcd
    #[arg(long, value_name = "NAME")]
    pub(crate) priority_class: Option<String>,
    /// Name no user or group for them, because the platform assigns those
    #[arg(long)]
    pub(crate) platform_assigns_user: bool,
}
