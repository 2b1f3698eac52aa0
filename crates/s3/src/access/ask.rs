//! One thing that a request wants to do.

use std::sync::Arc;

use http::{HeaderMap, Uri, header::IF_MATCH};
use reweave_catalog::records::{Lock, Tags, Time};
use reweave_policy::{Action, Level};
use s3s::{S3Request, auth::Credentials};

use crate::{client::Client, trail::Trail};

/// What is the same for all that one request asks.
pub(crate) struct Requester {
    /// s3s has checked the signature.
    pub(crate) credentials: Option<Credentials>,
    pub(crate) signed: Option<Signed>,
    pub(crate) client: Client,
    pub(crate) arrived: Time,
    pub(crate) headers: HeaderMap,
    pub(super) uri: Uri,
    pub(crate) trail: Trail,
}

/// Where a signature stands, and whether it is of version 4 or of 2.
#[derive(Clone, Copy)]
pub(crate) enum Signed {
    Header,
    Query { is_v4: bool },
    Form { is_v4: bool },
}

impl Requester {
    pub(crate) fn of<T>(request: &S3Request<T>) -> Self {
        let extensions = &request.extensions;
        Self {
            credentials: request.credentials.clone(),
            signed: extensions.get().copied(),
            client: extensions.get().copied().unwrap_or_default(),
            arrived: Time::now(),
            headers: request.headers.clone(),
            uri: request.uri.clone(),
            trail: extensions.get().cloned().unwrap_or_default(),
        }
    }
}

/// Which request of a multipart upload it is. Each carries only some of what a PUT does.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    Whole,
    Start,
    Part,
    End,
}

#[derive(Clone)]
pub(crate) struct Ask {
    pub(crate) requester: Arc<Requester>,
    pub(crate) action: Action,
    /// Further actions that must be allowed, each by a policy or by this right.
    pub(super) also: Vec<(Action, Level)>,
    pub(crate) bucket: String,
    pub(crate) key: Option<String>,
    pub(crate) version: Option<String>,
    pub(crate) stage: Stage,
    /// What it would set.
    pub(crate) tags: Tags,
    pub(crate) lock: Lock,
    pub(crate) is_public: bool,
    /// The ETag that its object must have.
    pub(crate) if_match: Option<String>,
    /// As `BUCKET/KEY`.
    pub(crate) copy_source: Option<String>,
    /// In place of the query's.
    pub(super) prefix: Option<String>,
}

impl Ask {
    pub(crate) fn new(requester: Arc<Requester>, action: Action, bucket: &str) -> Self {
        let if_match = requester.headers.get(IF_MATCH);
        Self {
            if_match: if_match.map(|tag| String::from_utf8_lossy(tag.as_bytes()).into()),
            requester,
            action,
            also: Vec::new(),
            bucket: bucket.into(),
            key: None,
            version: None,
            stage: Stage::Whole,
            tags: Tags::new(),
            lock: Lock::default(),
            is_public: false,
            copy_source: None,
            prefix: None,
        }
    }

    /// Something else that the same request asks.
    pub(crate) fn other(&self, action: Action, bucket: &str) -> Self {
        Self::new(self.requester.clone(), action, bucket)
    }

    /// `None` is the latest version.
    pub(crate) fn on_object(mut self, key: &str, version: Option<&str>) -> Self {
        self.key = Some(key.into());
        self.version = version.map(String::from);
        self.action = self.named(self.action);
        self
    }

    pub(crate) fn at(self, stage: Stage) -> Self {
        Self { stage, ..self }
    }

    pub(crate) fn also(self, action: Action) -> Self {
        self.also_as(action, action.level())
    }

    /// For a use of an action that takes a higher right than most.
    pub(crate) fn also_as(mut self, action: Action, level: Level) -> Self {
        self.also.push((self.named(action), level));
        self
    }

    /// The listing that would show whether its key exists.
    pub(crate) fn listing(&self) -> Self {
        Self {
            prefix: self.key.clone(),
            ..self.other(Action::ListBucket, &self.bucket)
        }
    }

    /// Its object's key.
    pub(crate) fn name(&self) -> &str {
        self.key.as_deref().unwrap_or_default()
    }

    pub(crate) fn headers(&self) -> &HeaderMap {
        &self.requester.headers
    }

    /// Whether it can be judged only with the object in hand, whose tags and ACL count.
    pub(crate) fn needs_object(&self) -> bool {
        let makes_or_removes = matches!(
            self.action,
            Action::PutObject
                | Action::DeleteObject
                | Action::DeleteObjectVersion
                | Action::AbortMultipartUpload
                | Action::ListMultipartUploadParts
        );
        self.key.is_some() && !makes_or_removes
    }

    /// What `action` is called for the version that this asks about.
    pub(crate) fn named(&self, action: Action) -> Action {
        if self.version.is_some() {
            action.on_version()
        } else {
            action
        }
    }
}
