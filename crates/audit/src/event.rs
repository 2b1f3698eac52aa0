//! One line of the log.

use std::{net::IpAddr, time::SystemTime};

use serde::{Serialize, Serializer};

/// Longer than any real name. What a client makes up is cut there.
const MAX_TEXT_BYTES: usize = 2048;

/// What is `None` is left out.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Event {
    /// `s3`, `sts`, `admin` or `kubernetes`.
    pub api: &'static str,
    #[serde(serialize_with = "short")]
    pub operation: String,

    /// `root`, `anonymous` or a principal's ARN, once that has been proved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller: Option<String>,
    /// The id that the request has signed with, if it is one of the cluster's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_key: Option<String>,
    /// Of the token that a session came from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<bool>,

    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "short_if_any")]
    pub bucket: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "short_if_any")]
    pub key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "short_if_any")]
    pub version: Option<String>,
    /// What else it is about: the source of a copy, a role, an admin path or a resource.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "short_if_any")]
    pub target: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    objects: Vec<Object>,

    /// `None` if the client left before it was answered. What it asked for may have been done.
    pub status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
}

/// One of those that a DeleteObjects has begun on.
#[derive(Clone, Debug, Serialize)]
struct Object {
    #[serde(serialize_with = "short")]
    key: String,
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "short_if_any")]
    version: Option<String>,
    /// `None` if the client left meanwhile.
    result: Option<String>,
}

impl Event {
    pub fn new(api: &'static str, operation: &str) -> Self {
        Self {
            api,
            operation: operation.into(),
            ..Self::default()
        }
    }

    /// For a request about several. Call it before anything is done to this one. Returns its index.
    pub fn add_object(&mut self, key: &str, version: Option<&str>) -> usize {
        self.objects.push(Object {
            key: key.into(),
            version: version.map(String::from),
            result: None,
        });
        self.objects.len() - 1
    }

    pub fn set_result(&mut self, index: usize, result: &str) {
        if let Some(object) = self.objects.get_mut(index) {
            object.result = Some(result.into());
        }
    }

    pub(crate) fn line(&self, now: SystemTime, cluster: Option<&str>) -> Vec<u8> {
        #[derive(Serialize)]
        struct Line<'a> {
            time: String,
            #[serde(skip_serializing_if = "Option::is_none")]
            cluster: Option<&'a str>,
            #[serde(flatten)]
            event: &'a Event,
        }
        let time = humantime::format_rfc3339_millis(now.max(SystemTime::UNIX_EPOCH)).to_string();
        let mut line = serde_json::to_vec(&Line {
            time,
            cluster,
            event: self,
        })
        .unwrap_or_default();
        line.push(b'\n');
        line
    }
}

fn short<S: Serializer>(text: &str, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&text[..text.floor_char_boundary(MAX_TEXT_BYTES)])
}

fn short_if_any<S: Serializer>(text: &Option<String>, serializer: S) -> Result<S::Ok, S::Error> {
    short(text.as_deref().unwrap_or_default(), serializer)
}
