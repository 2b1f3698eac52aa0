//! What every admin request goes through: a check of its credentials, and a line in the audit log.

use axum::{
    extract::{ConnectInfo, Request, State},
    http::{StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use reweave_audit::{AuditLog, Event};
use reweave_types::RootKey;
use subtle::ConstantTimeEq;

use super::port::Peer;
use crate::control::Control;

/// It is written on drop, so a request whose client has left gets one too.
struct Line {
    log: AuditLog,
    event: Event,
}

impl Drop for Line {
    fn drop(&mut self) {
        self.log.record(&self.event);
    }
}

pub(super) async fn pass(State((control, root)): State<(Control, RootKey)>, request: Request, next: Next) -> Response {
    let peer = request.extensions().get().map(|ConnectInfo::<Peer>(peer)| *peer);
    let mut line = Line {
        log: control.audit_log(),
        event: Event::new("admin", request.method().as_str()),
    };
    line.event.target = Some(request.uri().path().into());
    line.event.source = peer.map(|peer| peer.address);
    line.event.tls = peer.map(|peer| peer.has_tls);

    let response = if peer.is_some_and(|peer| peer.lacks_tls) {
        let message = "this admin API takes credentials only over TLS; use https, and rotate any that were just sent";
        (StatusCode::FORBIDDEN, message).into_response()
    } else if is_root(&request, &root) {
        line.event.caller = Some("root".into());
        next.run(request).await
    } else {
        let challenge = [(header::WWW_AUTHENTICATE, r#"Basic realm="Reweave", charset="UTF-8""#)];
        let message = "the credentials are not this cluster's root access key and secret key";
        (StatusCode::UNAUTHORIZED, challenge, message).into_response()
    };
    line.event.status = Some(response.status().as_u16());
    response
}

fn is_root(request: &Request, root: &RootKey) -> bool {
    let given = basic_credentials(request).unwrap_or_default();
    let expected = format!("{}:{}", root.access_key, root.secret_key);
    given.ct_eq(expected.as_bytes()).into()
}

fn basic_credentials(request: &Request) -> Option<Vec<u8>> {
    let value = request.headers().get(header::AUTHORIZATION)?;
    let encoded = value.as_bytes().strip_prefix(b"Basic ")?;
    BASE64_STANDARD.decode(encoded).ok()
}
