//! Jobs as text.

use reweave_control::{DetailedJob, Job, JobKind, Phase};
use reweave_types::{Rate, Size};

use crate::output::{count, table};

pub(crate) const OLDER_BACKUPS: &str =
    "Backups of the catalogue from before the drain may be incomplete without the drained disks.";

/// What one job has done, or how to follow it if it has not ended.
pub(super) fn outcome(job: &DetailedJob) -> String {
    let Job { name, spec, report } = &job.job;
    if !report.phase.has_ended() {
        return format!("Started job {name}. Follow it with `reweave job wait {name}`.");
    }

    let chunks = count(report.chunks, "chunk");
    let bytes = Size(report.bytes);
    match spec.kind {
        JobKind::Scrub => format!(
            "Checked {chunks}, {bytes}: {} bad, {} rebuilt, {} out of reach.",
            report.corrupt, report.repaired, report.unchecked
        ),
        JobKind::Compact => {
            let freed = Size(report.freed_bytes);
            let grace = "Deleted objects, and then these chunks, are each kept for the delete grace.";
            format!("Copied {bytes} and removed {chunks}, which frees {freed}.\n{grace}")
        }
        JobKind::Drain if report.phase == Phase::Succeeded && !spec.automatic => {
            let nodes = spec.nodes.join(", ");
            format!("Moved {chunks}, {bytes}. {nodes} can now be stopped and removed.\n{OLDER_BACKUPS}")
        }
        JobKind::Drain | JobKind::Rebalance => transfer_outcome(job, "move", "Moved"),
        JobKind::Repair => transfer_outcome(job, "rebuild", "Rebuilt"),
    }
}

/// For a job that sends chunks between nodes, and has ended.
fn transfer_outcome(job: &DetailedJob, verb: &str, past_tense: &str) -> String {
    let report = &job.report;
    let chunks = count(report.chunks, "chunk");
    let bytes = Size(report.bytes);
    if report.chunks == 0 {
        return if report.bytes > 0 {
            format!("Moved {bytes} to new stripes.")
        } else if report.phase == Phase::Succeeded {
            format!("There was nothing to {verb}.")
        } else {
            format!("{past_tense} nothing.")
        };
    }

    let headline = if job.spec.dry_run {
        format!("Would {verb} {chunks}, {bytes}.")
    } else {
        let rate = Rate(report.bytes_per_second);
        format!("{past_tense} {chunks}, {bytes}, in {:.2} s at {rate}.", report.seconds)
    };
    let mut text = format!("{headline}\n");
    if report.phase == Phase::Succeeded && !report.message.is_empty() {
        text += &format!("{}\n", report.message);
    }
    text + &traffic(job)
}

fn traffic(job: &DetailedJob) -> String {
    let report = &job.report;
    let read = Size(report.read_bytes);
    let cross_rack = Size(report.cross_rack_bytes);
    let per_byte = report.cross_rack_bytes as f64 / report.bytes.max(1) as f64;
    let rows = report
        .racks
        .iter()
        .map(|(rack, link)| [rack.clone(), Size(link.up).to_string(), Size(link.down).to_string()]);
    let racks = table(["RACK", ">UP", ">DOWN"], rows);
    let zones = match job.cross_zone_bytes {
        0 => String::new(),
        bytes => format!(" Of those, {} crossed zones.", Size(bytes)),
    };
    format!("{read} read, and {cross_rack} across racks: {per_byte:.2} for each byte.{zones}\n\n{racks}")
}

pub(crate) fn list(jobs: &[Job]) -> String {
    let headings = ["JOB", "PHASE", ">DONE", ">LEFT", ">SPEED", ">LIMIT", ">ESTIMATE"];
    let mut text = table(headings, jobs.iter().map(row));
    for job in jobs {
        if let Some(why) = waiting(job) {
            text += &format!("{} waits, because {why}.\n", job.name);
        } else if job.report.phase == Phase::Succeeded && !job.report.message.is_empty() {
            text += &format!("{}: {}\n", job.name, job.report.message);
        }
    }
    text
}

/// What a running job waits for.
pub(super) fn waiting(Job { report, .. }: &Job) -> Option<&str> {
    (report.phase == Phase::Running && !report.message.is_empty()).then_some(&report.message)
}

fn row(Job { name, spec, report }: &Job) -> [String; 7] {
    let limit = spec.limit.map(|limit| limit.to_string());
    let estimate = report.seconds_left.map(|seconds| format!("{seconds} s"));
    [
        name.clone(),
        report.phase.to_string(),
        Size(report.bytes).to_string(),
        Size(report.bytes_left).to_string(),
        Rate(report.bytes_per_second).to_string(),
        limit.unwrap_or_default(),
        estimate.unwrap_or_default(),
    ]
}
