//! `reweave status` and `reweave page`.

use std::time::Duration;

use anyhow::Result;
use console::style;
use reweave_control::{
    ClusterHealth, FormatStatus, KeyStatus, NodeReport, NodeState, Overview, Stalled, Status, StripeCounts,
    backup::BackupStatus,
};
use reweave_types::{Period, Size};

use super::{client::Client, job};
use crate::output::{Output, table};

pub(crate) async fn fetch(client: &Client) -> Result<Status> {
    client.get("status").await
}

pub(crate) async fn run(client: &Client, output: Output) -> Result<()> {
    output.print(&client.get("status").await?, describe)
}

/// A page that is reached through Kubernetes lasts only as long as this process.
pub(crate) async fn page(client: &Client, output: Output) -> Result<()> {
    fetch(client).await?;
    let url = client.base.join("..")?;
    let stop = reweave_agent::host::stop_signal()?;
    output.print(&serde_json::json!({ "url": url.as_str() }), |_| {
        format!("Open {url} and sign in with the root access key and secret key. Ctrl-C ends this.")
    })?;
    stop.cancelled().await;
    Ok(())
}

fn describe(overview: &Overview) -> String {
    let Overview { status, stalled, .. } = overview;
    let mut text = summary(status);
    if let Some(survival) = &overview.survives {
        text += &format!("Survives the loss of a {}", survival.level);
        text += &survival
            .shortfall
            .as_ref()
            .map_or("\n".into(), |why| format!(", but {why}\n"));
    }
    if let Some(archive) = &overview.archive {
        text += &format!("Archive  {archive}\n");
    }
    if let Some(backup) = &overview.backup {
        text += &describe_backup(backup);
    }
    if overview.leftovers.count > 0 {
        text += &format!("Unknown  {}, which `reweave leftovers` lists\n", overview.leftovers);
    }
    if let Some(hold) = &overview.hold {
        text += &format!("Hold     {hold}\n");
    }
    if let Some(moving) = overview
        .catalog_move
        .as_ref()
        .filter(|moving| !moving.phase.has_ended())
    {
        text += &format!("Moving   the catalogue, with {}\n", super::relocate::progress(moving));
    }
    text += &format_line(&overview.format);
    text += &key_lines(&overview.keys);
    for slow in &overview.slow {
        text += &format!("Slow     {}\n", slow.cause);
    }
    for Stalled { task, items, cause, .. } in stalled {
        text += &format!("Stalled  {items} in {task}, such as {cause}\n");
    }

    let domain = status.failure_domain.to_uppercase();
    let headings = ["NODE", &domain, "STATE", ">CHUNKS", ">MISSING", ">STORED", ">FREE"];
    text += "\n";
    text += &table(headings, status.nodes.iter().map(|node| row(overview, node)));

    if !status.jobs.is_empty() {
        text += "\n";
        text += &job::describe::list(&status.jobs);
    }
    text
}

fn describe_backup(backup: &BackupStatus) -> String {
    let period = |seconds| Period(Duration::from_secs(seconds));
    let newest = match backup.age_seconds {
        Some(age) => format!("the newest is {} old", period(age)),
        None => "none has succeeded yet".into(),
    };
    let failure = match &backup.failure {
        Some(why) => format!("; the last try failed: {why}"),
        None => String::new(),
    };
    format!(
        "Backups  every {}, and {newest}{failure}\n",
        period(backup.every_seconds)
    )
}

fn summary(status: &Status) -> String {
    let health = match status.health {
        ClusterHealth::Healthy => style(status.health).green(),
        ClusterHealth::Degraded => style(status.health).yellow(),
        ClusterHealth::Unavailable => style(status.health).red(),
    };
    let StripeCounts {
        total,
        degraded,
        unreadable,
        misplaced,
    } = status.stripes;
    let usable = Size(status.usable_bytes);

    let mut text = format!("Health   {}\n", health.bold());
    text += &format!(
        "Code     {} across {}s, on kernel {}\n",
        status.code, status.failure_domain, status.kernel
    );
    text += &format!("Stripes  {total}: {degraded} degraded, {unreadable} unreadable, {misplaced} misplaced\n");
    text += &match &status.capacity_limit {
        Some(limit) => format!("Usable   {usable} for objects; {limit}\n"),
        None => format!("Usable   {usable} for objects\n"),
    };

    if status.reclaimable_bytes > 0 {
        text += &format!("Waste    {}\n", Size(status.reclaimable_bytes));
    }
    if status.pending_bytes > 0 {
        text += &format!("Missing  {}\n", Size(status.pending_bytes));
    }
    if let Some(cause) = &status.unwritable {
        text += &format!("Writes   fail: {cause}\n");
    }
    if unreadable > 0 {
        text += "Reads    fail for some objects, which `reweave lost` lists\n";
    }
    text
}

fn format_line(format: &FormatStatus) -> String {
    let FormatStatus { in_use, newest, .. } = format;
    let waiting = waiting(&format.waits_for);
    if in_use >= newest {
        format!("Format   {in_use}\n")
    } else if format.held {
        format!("Format   {in_use}, held; there is no archive until it is raised to {newest}{waiting}\n")
    } else {
        format!("Format   {in_use}, to be raised to {newest}{waiting}\n")
    }
}

fn key_lines(keys: &KeyStatus) -> String {
    let mut text = String::new();
    if keys.locked > 0 {
        text += &format!("Keys     {} locked, which `reweave key list` marks\n", keys.locked);
    }
    if keys.exposed > 0 {
        let waiting = waiting(&keys.waits_for);
        text += &format!(
            "Keys     {} not yet sealed under this root secret alone{waiting}\n",
            keys.exposed
        );
    }
    text
}

/// Names the first of the nodes that are waited for.
fn waiting(obstacles: &[String]) -> String {
    match obstacles {
        [] => String::new(),
        [only] => format!("; {only}"),
        [first, others @ ..] => format!("; {first}, and {} more are waited for", others.len()),
    }
}

fn row(overview: &Overview, node: &NodeReport) -> [String; 7] {
    let condition = overview.condition_of(node);
    let state = match node.state {
        NodeState::Up if condition == node.state.to_string() => style(condition).green(),
        NodeState::Up => style(condition).yellow(),
        NodeState::Failing | NodeState::Down => style(condition).red(),
    };
    let draining = if node.draining { ", draining" } else { "" };
    [
        node.name.clone(),
        node.rack.clone(),
        format!("{state}{draining}"),
        node.chunks.to_string(),
        node.missing_chunks.to_string(),
        Size(node.bytes).to_string(),
        Size(node.free_bytes).to_string(),
    ]
}
