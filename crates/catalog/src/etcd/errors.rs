//! Why a call to etcd failed, and what may be done about it.
//!
//! etcd gives several errors the same gRPC code, and its own client tells them apart by their text. No other file here
//! reads that text.

use tonic::{Code, Status};

use crate::CatalogError;

/// Its code, `Unavailable`, is also that of a commit that timed out and may yet happen. `test_faults.py` provokes it.
const NO_LEADER: &str = "no leader";
/// Its code, `OutOfRange`, is also that of a revision in the future. `etcd_keeps_the_contract` provokes it.
const COMPACTED: &str = "has been compacted";
/// Its code, `ResourceExhausted`, is also that of too many requests. `test_full_catalog.py` provokes it.
const NO_SPACE: &str = "database space exceeded";
/// How a member's status names the alarm that goes with that.
const SPACE_ALARM: &str = "NOSPACE";

pub(super) fn is_space_alarm(status_error: &str) -> bool {
    status_error.contains(SPACE_ALARM)
}

/// Whether a call may be sent again when nobody knows if it arrived.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Repeat {
    Safe,
    Unsafe,
}

/// How one call to one member failed.
pub(super) enum CallError {
    /// There was no connection.
    NotSent(String),
    /// The request may have arrived.
    Failed(Status),
}

impl CallError {
    pub(super) fn message(&self) -> &str {
        match self {
            Self::NotSent(cause) => cause,
            Self::Failed(status) => status.message(),
        }
    }

    /// Whether the request is at fault, so that every member would answer the same.
    pub(super) fn is_refusal(&self) -> bool {
        let Self::Failed(status) = self else { return false };
        matches!(
            status.code(),
            Code::InvalidArgument | Code::FailedPrecondition | Code::NotFound
        )
    }

    pub(super) fn allows_retry(&self, repeat: Repeat) -> bool {
        match self {
            Self::NotSent(_) => true,
            Self::Failed(status) if status.code() == Code::ResourceExhausted => false,
            Self::Failed(_) if self.is_compacted() => false,
            // A member without a leader has done nothing with the request.
            Self::Failed(status) => repeat == Repeat::Safe || status.message().ends_with(NO_LEADER),
        }
    }

    /// Whether etcd has already forgotten the revision that the request names.
    pub(super) fn is_compacted(&self) -> bool {
        matches!(self, Self::Failed(status) if status.message().ends_with(COMPACTED))
    }
}

/// The last error of a call that has been given up.
pub(super) struct Failure {
    /// Of the member that was tried last.
    pub(super) address: String,
    pub(super) error: CallError,
}

impl Failure {
    pub(super) fn into_catalog_error(self) -> CatalogError {
        let Self { address, error } = self;
        if error.is_refusal() {
            CatalogError::Refused(error.message().into())
        } else if error.message().ends_with(NO_SPACE) {
            // etcd also says this of the commit that it was applying when it found out.
            CatalogError::full("etcd has reached its quota")
        } else {
            CatalogError::Unavailable(format!("etcd at {address}: {}", error.message()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_is_sent_again_only_if_it_cannot_have_happened() {
        let not_sent = CallError::NotSent("Connection refused".into());
        let no_leader = CallError::Failed(Status::unavailable("etcdserver: no leader"));
        let timed_out = CallError::Failed(Status::unavailable("etcdserver: request timed out"));
        assert!(not_sent.allows_retry(Repeat::Unsafe));
        assert!(no_leader.allows_retry(Repeat::Unsafe));
        assert!(!timed_out.allows_retry(Repeat::Unsafe));
        assert!(timed_out.allows_retry(Repeat::Safe));
    }

    #[test]
    fn a_full_store_is_told_from_a_busy_one() {
        let error = |text| {
            let error = CallError::Failed(Status::resource_exhausted(text));
            let address = "etcd:2379".into();
            Failure { address, error }.into_catalog_error()
        };
        let full = error("etcdserver: mvcc: database space exceeded");
        assert!(full.is_full());
        assert_eq!(full.to_string(), "the catalogue is full: etcd has reached its quota");
        let busy = error("etcdserver: too many requests");
        assert!(!busy.is_full());
        assert!(busy.to_string().starts_with("the catalogue is unavailable: etcd at"));
    }

    #[test]
    fn a_compacted_revision_is_told_from_a_future_one() {
        let error = |text| CallError::Failed(Status::out_of_range(text));
        assert!(error("etcdserver: mvcc: required revision has been compacted").is_compacted());
        assert!(!error("etcdserver: mvcc: required revision is a future revision").is_compacted());
    }
}
