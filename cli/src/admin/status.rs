use anyhow::Result;
use console::style;
use reweave_control::{ClusterHealth, NodeReport, NodeState, Overview, Stalled, Status, StripeCounts};
use reweave_types::Size;

use super::{Client, job};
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
    let (url, stop) = (client.base.join("..")?, reweave_agent::host::stop_signal()?);
    output.print(&serde_json::json!({ "url": url.as_str() }), |_| {
        format!("Open {url} and sign in with the root access key and secret key. Ctrl-C ends this.")
    })?;
    stop.cancelled().await;
    Ok(())
}

fn row(node: &NodeReport) -> [String; 7] {
    let state = if node.state == NodeState::Up {
        style(node.state).green()
    } else {
        style(node.state).red()
    };
    let [stored, free] = [node.bytes, node.free_bytes].map(|bytes| Size(bytes).to_string());
    [
        node.name.clone(),
        node.rack.clone(),
        format!("{state}{}", if node.draining { ", draining" } else { "" }),
        node.chunks.to_string(),
        node.missing_chunks.to_string(),
        stored,
        free,
    ]
}

fn describe(Overview { status, stalled, .. }: &Overview) -> String {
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
    let mut text = format!(
        "Health   {}\nCode     {} across {}s, on kernel {}\nStripes  {total}: {degraded} degraded, {unreadable} unreadable, {misplaced} misplaced\n",
        health.bold(),
        status.code,
        status.failure_domain,
        status.kernel,
    );
    text += &format!("Usable   {} for objects", Size(status.usable_bytes));
    text += &status
        .capacity_limit
        .as_ref()
        .map_or("\n".into(), |limit| format!("; {limit}\n"));
    text.extend((status.reclaimable_bytes > 0).then(|| format!("Waste    {}\n", Size(status.reclaimable_bytes))));
    text.extend((status.pending_bytes > 0).then(|| format!("Missing  {}\n", Size(status.pending_bytes))));
    text.extend(
        status
            .unwritable
            .as_ref()
            .map(|cause| format!("Writes   fail: {cause}\n")),
    );
    text.extend((unreadable > 0).then_some("Reads    fail for some objects, which `reweave lost` lists\n"));
    for Stalled { task, items, cause, .. } in stalled {
        text += &format!("Stalled  {items} in {task}, such as {cause}\n");
    }
    let domain = status.failure_domain.to_uppercase();
    text += "\n";
    text += &table(
        ["NODE", &domain, "STATE", ">CHUNKS", ">MISSING", ">STORED", ">FREE"],
        status.nodes.iter().map(row),
    );
    text.extend((!status.jobs.is_empty()).then(|| format!("\n{}", job::list(&status.jobs))));
    text
}
