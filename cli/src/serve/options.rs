//! The flags that `reweave dev` and `reweave coordinator` share.

use anyhow::{Result, ensure};
use reweave_catalog::records::Settings;
use reweave_codes::Code;
use reweave_control::Policy;
use reweave_placement::{FailureDomain, Placement};
use reweave_planner::Method;
use reweave_types::{Period, Rate, Size};

/// How new stripes are made. What is left out stays as the cluster has it.
#[derive(Default, clap::Args)]
pub(crate) struct StripeOptions {
    /// The erasure code of new stripes [default: rs-6-3]
    #[arg(long)]
    pub(crate) code: Option<Code>,
    /// How new stripes are dealt over the nodes [default: d3]
    #[arg(long)]
    pub(crate) placement: Option<Placement>,
    /// How many failure domains may be lost at once [default: 1]
    #[arg(long, value_name = "COUNT")]
    pub(crate) tolerate: Option<u8>,
    /// The length of a full chunk [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_chunk_size)]
    pub(crate) chunk_size: Option<Size>,
}

fn parse_chunk_size(text: &str) -> Result<Size> {
    let size = text.parse()?;
    let least = Size(Settings::MIN_CHUNK_BYTES);
    let most = Size(Settings::MAX_CHUNK_BYTES);
    ensure!((least..=most).contains(&size), "a chunk is from {least} to {most}");
    Ok(size)
}

impl StripeOptions {
    /// The stored settings, or for a new cluster the defaults, with these flags applied.
    pub(super) fn apply_to(&self, stored: Option<Settings>) -> Result<Settings> {
        let base = stored.unwrap_or(Settings {
            code: "rs-6-3".parse()?,
            placement: Placement::D3,
            failure_domain: FailureDomain::Rack,
            tolerate: 1,
            chunk_bytes: 64 << 20,
        });
        Ok(Settings {
            code: self.code.clone().unwrap_or(base.code),
            placement: self.placement.unwrap_or(base.placement),
            tolerate: self.tolerate.unwrap_or(base.tolerate),
            chunk_bytes: self.chunk_size.map_or(base.chunk_bytes, |size| size.0),
            ..base
        })
    }
}

#[derive(clap::Args)]
pub(crate) struct PolicyOptions {
    /// Leave lost chunks until a command asks for them
    #[arg(long)]
    no_auto_repair: bool,
    /// How long a node may be silent before its chunks are rebuilt
    #[arg(long, default_value = "10m", value_name = "TIME")]
    repair_after: Period,
    /// The same for a whole failure domain
    #[arg(long, default_value = "1h", value_name = "TIME")]
    domain_repair_after: Period,
    /// How repairs are planned, unless a job says otherwise
    #[arg(long, default_value = "auto", value_name = "METHOD")]
    repair_method: Method,
    /// The most that repair sends over each uplink, unless a job says otherwise
    #[arg(long, value_name = "RATE")]
    uplink_limit: Option<Rate>,
    /// How often every chunk is read and checked, or 0 for never
    #[arg(long, default_value = "14d", value_name = "TIME")]
    scrub_every: Period,
    /// How long dead chunks are kept
    #[arg(long, default_value = "10m", value_name = "TIME")]
    delete_grace: Period,
    /// Leave an upgraded cluster in its old format, so that the older programs can be put back
    #[arg(long)]
    pub(super) hold_format: bool,
}

impl From<&PolicyOptions> for Policy {
    fn from(options: &PolicyOptions) -> Self {
        let auto_repair = !options.no_auto_repair;
        Self {
            auto_repair,
            repair_after: options.repair_after.0,
            domain_repair_after: options.domain_repair_after.0,
            method: options.repair_method,
            uplink_limit: options.uplink_limit,
            delete_grace: options.delete_grace.0,
            scrub_every: auto_repair.then_some(options.scrub_every.0),
            ..Self::default()
        }
    }
}
