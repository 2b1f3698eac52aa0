//! The routes for keys, issuers, buckets and master keys.

use std::time::Duration;

use axum::{
    Json, Router,
    extract::{Path, State},
    routing::{get, put},
};
use serde::Deserialize;

use super::Reply;
use crate::{
    control::Control,
    manage::{IssuerInfo, IssuerSpec, KeyRequest, ListedKey, MasterKeyUse, Rewrapped},
    usage::BucketUsage,
};

pub(super) fn routes() -> Router<Control> {
    Router::new()
        .route("/v1/keys", get(list_keys))
        .route("/v1/keys/{name}", put(put_key).delete(delete_key))
        .route("/v1/keys/{name}/rotation", put(rotate_key))
        .route("/v1/issuers", get(list_issuers))
        .route("/v1/issuers/{name}", put(put_issuer).delete(delete_issuer))
        .route("/v1/buckets", get(list_buckets))
        .route("/v1/buckets/{name}/quota", put(put_quota))
        .route("/v1/master-keys", get(list_master_keys))
        .route("/v1/master-keys/rewrap", put(rewrap))
}

async fn list_keys(State(control): State<Control>) -> Reply<Vec<ListedKey>> {
    control.listed_keys().await.map(Json)
}

async fn put_key(
    State(control): State<Control>,
    Path(name): Path<String>,
    Json(request): Json<KeyRequest>,
) -> Reply<ListedKey> {
    let (mut key, is_new) = control.put_key_in_full(&name, &request, None).await?;
    if !is_new {
        key.info.secret_key = None;
    }
    Ok(Json(key))
}

async fn delete_key(State(control): State<Control>, Path(name): Path<String>) -> Reply<()> {
    control.delete_key(&name).await.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Rotation {
    overlap_seconds: u64,
}

async fn rotate_key(
    State(control): State<Control>,
    Path(name): Path<String>,
    Json(rotation): Json<Rotation>,
) -> Reply<Option<ListedKey>> {
    let overlap = Duration::from_secs(rotation.overlap_seconds);
    control.rotate_key(&name, overlap, None).await.map(Json)
}

async fn list_issuers(State(control): State<Control>) -> Reply<Vec<IssuerInfo>> {
    control.issuers().await.map(Json)
}

async fn put_issuer(
    State(control): State<Control>,
    Path(url): Path<String>,
    Json(spec): Json<IssuerSpec>,
) -> Reply<IssuerInfo> {
    control.put_issuer(&url, spec).await.map(Json)
}

async fn delete_issuer(State(control): State<Control>, Path(url): Path<String>) -> Reply<()> {
    control.delete_issuer(&url).await.map(Json)
}

async fn list_buckets(State(control): State<Control>) -> Reply<Vec<BucketUsage>> {
    control.buckets().await.map(Json)
}

/// `null` removes it.
async fn put_quota(
    State(control): State<Control>,
    Path(name): Path<String>,
    Json(bytes): Json<Option<u64>>,
) -> Reply<BucketUsage> {
    control.set_quota(&name, bytes).await.map(Json)
}

async fn list_master_keys(State(control): State<Control>) -> Reply<Vec<MasterKeyUse>> {
    control.master_keys_in_use().await.map(Json)
}

async fn rewrap(State(control): State<Control>, Json(from): Json<Option<String>>) -> Reply<Rewrapped> {
    control.rewrap_some(from.as_deref()).await.map(Json)
}
