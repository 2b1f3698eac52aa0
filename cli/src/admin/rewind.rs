//! `reweave bucket rewind`, and what `reweave job` shows of rewinds.

use std::{io::Write, time::Duration};

use anyhow::{Result, bail};
use reweave_catalog::records::Time;
use reweave_control::{JobSpec, Phase, Report, Rewind, RewindSpec, Tally};
use reweave_types::{Period, Size};
use serde_json::{Value, json};

use super::{
    client::{Client, item_path},
    job::follow::Poller,
};
use crate::output::{Output, count, spinner, table};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The bucket, whose versioning must be enabled
    name: String,
    /// A moment such as 2027-01-31T09:30:00Z, or "90m ago"
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    to: Time,
    /// Only the keys that start with this
    #[arg(long, value_name = "TEXT")]
    prefix: Option<String>,
    /// Show what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Follow the job to its end, which is the default
    #[arg(long)]
    wait: bool,
    /// Return once the job has started
    #[arg(long, conflicts_with = "wait")]
    no_wait: bool,
}

fn parse_time(text: &str) -> Result<Time, String> {
    let Some(period) = text.strip_suffix(" ago") else {
        return text.parse().map_err(|why| format!("{why}; or write \"90m ago\""));
    };
    let Period(period) = period.parse().map_err(|why| format!("{why}"))?;
    let then = Duration::from_millis(Time::now().0).saturating_sub(period);
    Ok(Time(then.as_millis() as u64))
}

fn path(name: &str) -> String {
    item_path("rewinds", name)
}

pub(super) async fn start(client: &Client, arguments: Arguments, output: Output) -> Result<()> {
    let mut spec = RewindSpec::default();
    spec.bucket = arguments.name;
    spec.to = arguments.to.to_string();
    spec.prefix = arguments.prefix.unwrap_or_default();
    spec.dry_run = arguments.dry_run;

    let name = format!("rewind-{:08x}", rand::random::<u32>());
    let rewind: Rewind = client.put(&path(&name), &spec).await?;
    if arguments.no_wait {
        return output.print(&rewind, |_| {
            format!("Started job {name}. Follow it with `reweave job wait {name}`.")
        });
    }
    follow(client, rewind, output).await
}

/// A coordinator of the first release has none.
pub(super) async fn all(client: &Client) -> Result<Vec<Rewind>> {
    Ok(client.get_if_any("rewinds").await?.unwrap_or_default())
}

pub(super) async fn find(client: &Client, name: &str) -> Result<Option<Rewind>> {
    client.get_if_any(&path(name)).await
}

pub(super) async fn follow(client: &Client, mut rewind: Rewind, output: Output) -> Result<()> {
    let bar = spinner("rewinding");
    let poller = Poller::new(client, path(&rewind.name));
    rewind.waiting = None;
    while !rewind.phase.has_ended() {
        let before = std::mem::replace(&mut rewind, poller.next().await?);
        if let (None, Some(why)) = (&before.waiting, &rewind.waiting) {
            let _ = bar.suspend(|| writeln!(std::io::stderr(), "Waiting, because {why}."));
        }
        let changed = rewind.restored.count + rewind.deleted.count;
        let at = rewind.last_key.as_deref().unwrap_or_default();
        bar.set_message(format!("{changed} of {}, up to {at:?}", count(rewind.keys, "key")));
    }
    drop(bar);

    output.print(&rewind, describe)?;
    if rewind.phase == Phase::Failed {
        bail!("job {} failed: {}", rewind.name, rewind.message);
    }
    Ok(())
}

fn describe(rewind: &Rewind) -> String {
    let spec = &rewind.spec;
    let (restored, deleted) = if spec.dry_run {
        ("Would restore", "Would give a delete marker to")
    } else {
        ("Restored", "Gave a delete marker to")
    };
    let mut text = format!("Compared {} with {}.\n", count(rewind.keys, "key"), spec.to);
    text += &paragraph(restored, &rewind.restored, &format!(", {}", Size(rewind.bytes)));
    text += &paragraph(deleted, &rewind.deleted, " that did not exist then");
    text += &paragraph(
        "Cannot be sure of",
        &rewind.uncertain,
        ", with versions gone for good. An older one is used if there is one",
    );
    text += &paragraph("Could not restore", &rewind.failed, "");

    let has_changed = rewind.restored.count + rewind.deleted.count > 0;
    if !has_changed && rewind.phase == Phase::Succeeded {
        text += "There is nothing to change.";
    } else if has_changed && !spec.dry_run {
        text += &format!("To undo this, run it again with --to {}", rewind.started);
    }
    text
}

fn paragraph(verb: &str, tally: &Tally, remark: &str) -> String {
    if tally.count == 0 {
        return String::new();
    }
    let mut text = format!("{verb} {}{remark}:\n", count(tally.count, "key"));
    for key in &tally.keys {
        text += &format!("  {key:?}\n");
    }
    match tally.count.saturating_sub(tally.keys.len() as u64) {
        0 => text,
        more => format!("{text}  and {more} more\n"),
    }
}

/// With every field of another job, for the programs that read `job list`.
pub(super) fn as_job(rewind: &Rewind) -> Value {
    let mut job = json!(Report::default());
    job["spec"] = json!(JobSpec::default());
    overlay(&mut job, json!(rewind));
    job["spec"]["kind"] = json!("rewind");
    job
}

fn overlay(under: &mut Value, over: Value) {
    match over {
        Value::Object(fields) => {
            for (name, value) in fields {
                overlay(&mut under[name], value);
            }
        }
        value => *under = value,
    }
}

pub(super) fn list(rewinds: &[Rewind]) -> String {
    let row = |rewind: &Rewind| {
        let RewindSpec {
            bucket, to, dry_run, ..
        } = &rewind.spec;
        [
            rewind.name.clone(),
            format!("{}{}", rewind.phase, if *dry_run { " (dry run)" } else { "" }),
            bucket.clone(),
            to.clone(),
            rewind.keys.to_string(),
            rewind.restored.count.to_string(),
            rewind.deleted.count.to_string(),
        ]
    };
    let headings = ["JOB", "PHASE", "BUCKET", "TO", ">KEYS", ">RESTORED", ">DELETED"];
    table(headings, rewinds.iter().map(row))
}
