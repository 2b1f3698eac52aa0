//! `reweave doctor`: reads Kubernetes into a `survey`, and checks that against a StorageCluster's `spec`.

mod bundle;
mod finding;
mod nodes;
mod running;
mod spec;
mod storage;
mod survey;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use self::{
    finding::{Finding, Level},
    running::Running,
    spec::Wanted,
    survey::Survey,
};
use super::{kubernetes::Cluster, target::Target};
use crate::{
    input,
    output::{Output, count},
};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A manifest with the StorageCluster to check for, or - for standard input [default: the one that is installed, else the README's]
    #[arg(short, long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Also write what a bug report needs to this new file, as JSON with no secret in it
    #[arg(long, value_name = "FILE")]
    bundle: Option<PathBuf>,
}

#[derive(Serialize)]
struct Report {
    /// What was checked for.
    subject: String,
    findings: Vec<Finding>,
}

pub(crate) async fn run(arguments: Arguments, target: &Target, output: Output) -> Result<()> {
    let given = arguments
        .file
        .as_ref()
        .map(|path| input::read(path, Wanted::from_manifests));
    let given = given.transpose()?;
    let client = target.kubernetes.connect().await?;
    let mut clusters = target.kubernetes.candidates().await?;
    if let Some(given) = &given {
        let is_in_namespace =
            |cluster: &Cluster| given.namespace.as_ref().is_none_or(|name| *name == cluster.namespace);
        clusters.retain(|cluster| cluster.name == given.name && is_in_namespace(cluster));
    }
    let must_exist = given.is_none() && target.kubernetes.names_cluster();
    let installed = (must_exist || !clusters.is_empty())
        .then(|| Cluster::only(clusters))
        .transpose()?;

    let (subject, mut wanted) = match (given, &installed) {
        (Some(given), _) => (format!("the file's StorageCluster {}", given.name), given),
        (None, Some(cluster)) => (
            format!("StorageCluster {}/{}", cluster.namespace, cluster.name),
            Wanted::from_resource(serde_json::to_value(&cluster.resource)?)?,
        ),
        (None, None) => (
            "the README's StorageCluster, as none is installed".into(),
            Wanted::usual()?,
        ),
    };
    wanted.namespace = installed.as_ref().map(|cluster| cluster.namespace.clone());

    let survey = Survey::read(&client, &wanted).await?;
    let mut findings = check(&wanted, &survey);
    let mut running = None;
    if let Some(cluster) = installed {
        let asked = Running::ask(cluster).await;
        findings.extend(asked.check());
        running = Some(asked);
    }

    let report = Report { subject, findings };
    output.print(&report, describe)?;
    if let Some(path) = &arguments.bundle {
        let written = bundle::write(path, &client, &report, &survey, running.as_ref()).await;
        written.with_context(|| format!("cannot write {}", path.display()))?;
        output.say(format!(
            "Wrote {}. It has names and addresses, so read it before you share it.",
            path.display()
        ));
    }
    let problems = report
        .findings
        .iter()
        .filter(|finding| finding.level == Level::Problem)
        .count();
    ensure!(problems == 0, "found {}", count(problems as u64, "problem"));
    Ok(())
}

/// All that needs no running cluster.
fn check(wanted: &Wanted, survey: &Survey) -> Vec<Finding> {
    let mut findings = nodes::check(wanted, survey);
    findings.extend(storage::check(wanted, survey));
    findings
}

fn describe(report: &Report) -> String {
    let lines = report.findings.iter().map(Finding::to_string);
    format!("For {}:\n\n{}", report.subject, Vec::from_iter(lines).join("\n"))
}
