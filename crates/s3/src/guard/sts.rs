//! The one call of AWS's STS that is served: an identity token for a session. It comes to the S3 port, unsigned.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use http::{Method, Request, Response, StatusCode};
use hyper::body::{Body as _, Incoming};
use reweave_catalog::records::{Issuer, StoredPolicy, Time};
use reweave_policy::{ACCOUNT, Holder};
use reweave_token::{BadToken, KeySet, Token};
use s3s::{Body, S3Error, S3Result, s3_error};

use super::{body::Frames, head::Head};
use crate::{
    access::Session,
    error::{OrS3, custom},
    format::{xml_escaped, xml_reply},
    ops::Ops,
    trail::Trail,
};

const ACTION: &str = "AssumeRoleWithWebIdentity";
const NAMESPACE: &str = "https://sts.amazonaws.com/doc/2011-06-15/";
const MAX_BODY_BYTES: usize = 32 << 10;
/// It travels with each of the session's requests.
const MAX_POLICY_BYTES: usize = 2048;
const DEFAULT_SECONDS: u64 = 3600;
const MAX_SECONDS: u64 = 12 * 3600;
/// All such calls have one share of the gateway. No access key's id has a slash.
const SHARE: &str = "/sts";

pub(super) fn is_for_it(head: &Head, request: &Request<Incoming>) -> bool {
    request.method() == Method::POST && head.bucket.is_empty()
}

pub(super) async fn answer(ops: &Ops, head: &Head, request: Request<Incoming>, trail: &Trail) -> Response<Body> {
    trail.note(|event| event.api = "sts");
    let assumed = async { assume(ops, Asked::parse(parameters(head, request).await?, trail)?, trail).await };
    match assumed.await {
        Ok(result) => {
            let xml = format!(
                r#"<{ACTION}Response xmlns="{NAMESPACE}"><{ACTION}Result>{result}</{ACTION}Result></{ACTION}Response>"#
            );
            xml_reply(StatusCode::OK, &xml)
        }
        Err(error) => {
            let status = error.status_code().unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
            let side = if status.is_client_error() { "Sender" } else { "Receiver" };
            let fields = elements([
                ("Type", side),
                ("Code", error.code().as_str()),
                ("Message", error.message().unwrap_or_default()),
            ]);
            let xml = format!(r#"<ErrorResponse xmlns="{NAMESPACE}"><Error>{fields}</Error></ErrorResponse>"#);
            xml_reply(status, &xml)
        }
    }
}

async fn parameters(head: &Head, request: Request<Incoming>) -> S3Result<BTreeMap<String, String>> {
    let too_long = || invalid(format!("The request may have at most {MAX_BODY_BYTES} bytes."));
    if request.body().size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(too_long());
    }
    let mut frames = Frames::new(request.into_body());
    let mut body = Vec::new();
    while let Some(frame) = frames.try_next().await? {
        if body.len() + frame.len() > MAX_BODY_BYTES {
            return Err(too_long());
        }
        body.extend_from_slice(&frame);
    }
    let mut parameters = head.query.clone();
    parameters.extend(form_urlencoded::parse(&body).into_owned());
    // SDKs send an empty list as a name with no value.
    parameters.retain(|_, value| !value.is_empty());
    Ok(parameters)
}

struct Asked {
    role: String,
    session_name: String,
    token: String,
    seconds: u64,
    policy: Option<String>,
}

impl Asked {
    fn parse(mut parameters: BTreeMap<String, String>, trail: &Trail) -> S3Result<Self> {
        if parameters.remove("Action").as_deref() != Some(ACTION) {
            let why = format!("The only action of STS that is served is {ACTION}.");
            return Err(custom("InvalidAction", StatusCode::BAD_REQUEST, why));
        }
        trail.name_operation(ACTION);
        parameters.remove("Version");

        let arn = parameters.remove("RoleArn").unwrap_or_default();
        let role = [ACCOUNT, ""].map(|account| arn.strip_prefix(&format!("arn:aws:iam::{account}:role/")));
        let role = role.into_iter().flatten().next();
        let role = role.ok_or_else(|| invalid(format!("RoleArn is arn:aws:iam::{ACCOUNT}:role/NAME.")))?;
        let seconds = parameters.remove("DurationSeconds");
        let seconds = seconds.map_or(Some(DEFAULT_SECONDS), |seconds| seconds.parse().ok());
        let seconds = seconds.filter(|seconds| (1..=MAX_SECONDS).contains(seconds));
        let asked = Self {
            role: role.into(),
            session_name: parameters.remove("RoleSessionName").unwrap_or_default(),
            token: parameters
                .remove("WebIdentityToken")
                .ok_or_else(|| invalid("WebIdentityToken is missing."))?,
            seconds: seconds.ok_or_else(|| invalid(format!("DurationSeconds is from 1 to {MAX_SECONDS}.")))?,
            policy: parameters.remove("Policy"),
        };
        if let Some(name) = parameters.keys().next() {
            return Err(invalid(format!("The parameter {name:.64} is not supported.")));
        }
        trail.note(|event| event.target = Some(arn));
        Ok(asked)
    }

    fn policy(&self) -> S3Result<Option<StoredPolicy>> {
        let Some(text) = &self.policy else { return Ok(None) };
        let malformed = |why| custom("MalformedPolicyDocument", StatusCode::BAD_REQUEST, why);
        if text.len() > MAX_POLICY_BYTES {
            return Err(malformed(format!(
                "A session's policy may have at most {MAX_POLICY_BYTES} bytes."
            )));
        }
        let policy = StoredPolicy::new(text, Holder::Key);
        policy
            .map(Some)
            .map_err(|why| malformed(format!("The policy is refused: {why}.")))
    }
}

/// The XML of the result.
async fn assume(ops: &Ops, asked: Asked, trail: &Trail) -> S3Result<String> {
    let token = Token::parse(&asked.token).map_err(refused_token)?;
    let _admitted = ops.turns.admit(SHARE).await?;
    let Some(issuer) = ops.catalog.get::<Issuer>(&token.issuer().into()).await.s3()? else {
        let why = format!("The cluster does not know the token's issuer, {}.", token.issuer());
        return Err(custom("InvalidIdentityToken", StatusCode::BAD_REQUEST, why));
    };
    let keys = KeySet::parse(&issuer.keys).map_err(|why| s3_error!(InternalError, "{why}"))?;
    let now = Time::now().0 / 1000;
    let subject = token.verify(&keys, &issuer.audience, now).map_err(refused_token)?;
    trail.note(|event| event.subject = Some(subject.into()));

    let session = Session {
        issuer: issuer.key.clone(),
        subject: subject.into(),
        expires: Time((now + asked.seconds) * 1000),
        policy: asked.policy()?,
    };
    let Asked { role, session_name, .. } = asked;
    let Some((role_id, keys)) = ops.keys.start_session(&role, &session).await? else {
        return Err(s3_error!(AccessDenied, "There is no such role that trusts {subject}."));
    };
    trail.note(|event| event.access_key = Some(keys.id.clone()));

    let credentials = elements([
        ("AccessKeyId", &keys.id),
        ("SecretAccessKey", &keys.secret),
        ("SessionToken", &keys.token),
        ("Expiration", &session.expires.to_string()),
    ]);
    let user = elements([
        (
            "Arn",
            &format!("arn:aws:sts::{ACCOUNT}:assumed-role/{role}/{session_name}"),
        ),
        ("AssumedRoleId", &format!("{role_id}:{session_name}")),
    ]);
    let of_token = elements([
        ("SubjectFromWebIdentityToken", subject),
        ("Audience", &issuer.audience),
        ("Provider", &issuer.key),
    ]);
    Ok(format!(
        "<Credentials>{credentials}</Credentials><AssumedRoleUser>{user}</AssumedRoleUser>{of_token}"
    ))
}

fn elements<const N: usize>(texts: [(&str, &str); N]) -> String {
    texts
        .map(|(name, text)| format!("<{name}>{}</{name}>", xml_escaped(text)))
        .concat()
}

fn invalid(why: impl Into<String>) -> S3Error {
    custom("ValidationError", StatusCode::BAD_REQUEST, why)
}

fn refused_token(bad: BadToken) -> S3Error {
    let code = match bad {
        BadToken::Expired => "ExpiredTokenException",
        _ => "InvalidIdentityToken",
    };
    custom(code, StatusCode::BAD_REQUEST, format!("The token is refused: {bad}."))
}
