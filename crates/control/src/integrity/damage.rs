//! Follows up readers' reports of damage, and reads the damaged chunks of which too little is known.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use reweave_catalog::{Batch, Found, Span, records::Damage};
use tokio::{sync::Mutex, time::timeout};

use super::verify::{Verdict, Verifier};
use crate::{
    error::ControlError,
    failures::{Failures, Pass, Task},
    state::{CachedStripe, Finding, Findings, Flaw, Health, Kind, Monitor, StripeCache},
    term::Term,
};

/// A damaged chunk is read again no sooner than this, however many reads of it fail.
const FRESH: Duration = Duration::from_secs(5);
/// A file that stays unreadable is tried ever more seldom, down to this.
const MAX_BACKOFF: Duration = Duration::from_secs(600);
/// A finding outlives its chunk's mark by this long, since it is made before the mark is.
const LINGER: Duration = Duration::from_secs(60);
/// How long `status` and a new job wait for readers' reports to be checked.
const BRIEF: Duration = Duration::from_secs(2);
const CALLS: usize = 8;

pub(crate) struct DamageChecker {
    term: Term,
    stripes: Arc<StripeCache>,
    monitor: Arc<Monitor>,
    findings: Arc<Findings>,
    verifier: Arc<Verifier>,
    failures: Arc<Failures>,
    turn: Mutex<()>,
}

struct DueChunk {
    stripe: CachedStripe,
    index: usize,
}

impl DamageChecker {
    pub(crate) fn new(
        term: &Term,
        stripes: &Arc<StripeCache>,
        monitor: &Arc<Monitor>,
        findings: &Arc<Findings>,
        verifier: &Arc<Verifier>,
        failures: &Arc<Failures>,
    ) -> Self {
        Self {
            term: term.clone(),
            stripes: stripes.clone(),
            monitor: monitor.clone(),
            findings: findings.clone(),
            verifier: verifier.clone(),
            failures: failures.clone(),
            turn: Mutex::default(),
        }
    }

    pub(crate) async fn check(&self) -> Result<(), ControlError> {
        let _turn = self.turn.lock().await;
        let pass = self.failures.pass(Task::CheckDamage);

        let reports = self.load_reports(&pass).await?;
        if !reports.is_empty() {
            self.stripes.refresh().await?;
        }
        let health = &*self.monitor.health();
        let follow_up = |report: Found<Damage>| pass.attempt(report.key.to_string(), self.follow_up(health, report));
        stream::iter(reports)
            .map(Ok)
            .try_for_each_concurrent(CALLS, follow_up)
            .await?;

        let read = |DueChunk { stripe, index }| {
            let item = stripe.chunk_id(stripe.key, index).to_string();
            let verify = async move { self.verifier.verify(health, &stripe, index).await.map(drop) };
            pass.attempt(item, verify)
        };
        let due = self.due_chunks(health);
        stream::iter(due).map(Ok).try_for_each_concurrent(CALLS, read).await?;

        self.forget_old_findings();
        pass.end();
        Ok(())
    }

    /// As much of [`Self::check`] as a short wait allows. Reports that are left count against their stripes.
    pub(crate) async fn check_briefly(&self) -> Result<(), ControlError> {
        match timeout(BRIEF, self.check()).await {
            Ok(Ok(())) => Ok(()),
            // A catalogue that is too full to take a mark can still be read.
            _ => {
                let pass = self.failures.pass(Task::CheckDamage);
                self.load_reports(&pass).await.map(drop)
            }
        }
    }

    async fn load_reports(&self, pass: &Pass<'_>) -> Result<Vec<Found<Damage>>, ControlError> {
        let mut records = self.term.catalog().scan::<Damage>(Span::all::<Damage>().narrow());
        let mut reports = Vec::new();
        while let Some(record) = records.next().await {
            reports.extend(pass.readable(record)?);
        }
        let chunks = reports.iter().map(|report| report.key).collect();
        self.findings.set_reported(chunks);
        Ok(reports)
    }

    /// A report stays until its chunk has been read.
    async fn follow_up(&self, health: &Health, report: Found<Damage>) -> Result<(), ControlError> {
        let chunk = report.key;
        if let Some(stripe) = self.stripes.naming(chunk) {
            let index = usize::from(chunk.index);
            let finding = self.findings.get(&stripe, index);
            let is_fresh = finding.is_some_and(|found| found.when.elapsed() < FRESH);
            if is_fresh || self.verifier.verify(health, &stripe, index).await? == Verdict::Unknown {
                return Ok(());
            }
        }
        self.term.commit(Batch::default().remove(&report)).await?;
        self.findings.clear_report(chunk);
        Ok(())
    }

    fn due_chunks(&self, health: &Health) -> Vec<DueChunk> {
        let mut due = Vec::new();
        let lacking = self.stripes.known().of_kind(Kind::Lacking);
        for stripe in lacking {
            for index in health.damaged_in_reach(&stripe) {
                if self.is_due(health, &stripe, index) {
                    let stripe = stripe.clone();
                    due.push(DueChunk { stripe, index });
                }
            }
        }
        due
    }

    /// Damaged chunks with no finding are, and files that would not open in stripes that cannot do without them:
    /// whoever mends their permissions, or upgrades their node, should not have to say so.
    fn is_due(&self, health: &Health, stripe: &CachedStripe, index: usize) -> bool {
        let Some(Finding { flaw, when, since, .. }) = self.findings.get(stripe, index) else {
            return true;
        };
        let may_clear_up = matches!(flaw, Flaw::Unreadable(_) | Flaw::Unlocated);
        let backoff = ((when - since) / 4).clamp(FRESH, MAX_BACKOFF);
        may_clear_up && when.elapsed() >= backoff && health.is_past_repair(stripe)
    }

    fn forget_old_findings(&self) {
        self.findings.retain(|chunk, found| {
            let is_marked = |stripe: CachedStripe| stripe.chunks[usize::from(chunk.index)].damaged;
            found.when.elapsed() < LINGER || self.stripes.naming(chunk).is_some_and(is_marked)
        });
    }
}
