//! The admin API and its one page. Every route here needs the root credentials, as HTTP Basic authentication.

mod gate;
mod page;
mod port;
mod tenants;

use axum::{
    Json, Router,
    body::Body,
    extract::{DefaultBodyLimit, Path, State},
    http::StatusCode,
    middleware,
    response::{IntoResponse, Response},
    routing::{delete, get, put},
};
use reweave_catalog::Address;
use reweave_types::RootKey;

pub use self::port::{AdminTls, Peer, serve};
use crate::{
    backup::{self, Receipt},
    control::Control,
    error::ControlError,
    integrity::Lost,
    job::{DetailedJob, JobKind, JobSpec},
    manage::{Overview, Reach},
    reclaim::{Freed, Leftovers},
    relocation::MoveStatus,
    rewind::{Rewind, RewindSpec},
    state::Held,
};

type Reply<T> = Result<Json<T>, ControlError>;

pub fn router(control: Control, root: RootKey) -> Router {
    let secret = root.clone();
    let get_catalog = move |State(control): State<Control>| get_catalog(control, secret.clone());
    Router::new()
        .route("/v1/catalog", get(get_catalog))
        .route("/v1/catalog/receipt", put(put_receipt))
        .route("/v1/catalog/move", get(get_move).put(put_move).delete(delete_move))
        .route("/v1/leftovers", get(get_leftovers).delete(delete_leftovers))
        .route("/v1/hold", delete(delete_hold))
        .route("/", get(page::show))
        .route("/v1/status", get(get_status))
        .route("/v1/lost", get(get_lost))
        .route("/v1/reach", get(get_reach))
        .route("/v1/jobs", get(list_jobs))
        .route("/v1/jobs/{name}", get(get_job).put(put_job).delete(delete_job))
        .route("/v1/rewinds", get(list_rewinds))
        .route(
            "/v1/rewinds/{name}",
            get(get_rewind).put(put_rewind).delete(delete_rewind),
        )
        .merge(tenants::routes())
        .route("/v1/nodes/{name}", delete(delete_node))
        .route("/v1/drains/{name}", delete(delete_drain))
        .layer(DefaultBodyLimit::max(1 << 20))
        .layer(middleware::from_fn_with_state((control.clone(), root), gate::pass))
        .with_state(control)
}

impl IntoResponse for ControlError {
    fn into_response(self) -> Response {
        let status = match self {
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Catalog(_) | Self::Deposed => StatusCode::SERVICE_UNAVAILABLE,
        };
        (status, self.to_string()).into_response()
    }
}

async fn get_status(State(control): State<Control>) -> Reply<Overview> {
    let mut overview = control.overview(control.status().await?);
    overview.catalog_move = control.move_status().await?;
    Ok(Json(overview))
}

async fn get_catalog(control: Control, root: RootKey) -> Result<Response, ControlError> {
    // Read before the backup begins, which therefore has every commit up to it.
    let revision = control.catalog().revision().await?;
    let bytes = backup::write(control.catalog().clone(), &root)?;
    let header = [(Receipt::REVISION_HEADER, revision.0.to_string())];
    Ok((header, Body::from_stream(bytes)).into_response())
}

async fn put_receipt(State(control): State<Control>, Json(receipt): Json<Receipt>) -> Reply<()> {
    control.record_backup(receipt).await.map(Json)
}

async fn get_move(State(control): State<Control>) -> Reply<Option<MoveStatus>> {
    control.move_status().await.map(Json)
}

async fn put_move(State(control): State<Control>, Json(address): Json<Address>) -> Reply<MoveStatus> {
    check_catalog_unmanaged(&control)?;
    control.move_catalog(&address).await.map(Json)
}

async fn delete_move(State(control): State<Control>) -> Reply<MoveStatus> {
    check_catalog_unmanaged(&control)?;
    control.cancel_move().await.map(Json)
}

fn check_catalog_unmanaged(control: &Control) -> Result<(), ControlError> {
    let why = "the StorageCluster decides where this cluster's catalogue is; set its spec.catalog.postgresSecret";
    refuse_if_managed(control, why)
}

async fn get_leftovers(State(control): State<Control>) -> Reply<Leftovers> {
    control.leftovers().await.map(Json)
}

async fn delete_leftovers(State(control): State<Control>) -> Reply<Freed> {
    control.free_leftovers().await.map(Json)
}

async fn delete_hold(State(control): State<Control>) -> Reply<Option<Held>> {
    control.keep_catalog().await.map(Json)
}

async fn get_lost(State(control): State<Control>) -> Reply<Lost> {
    control.lost().await.map(Json)
}

async fn get_reach(State(control): State<Control>) -> Json<Reach> {
    Json(control.reach().await)
}

async fn list_jobs(State(control): State<Control>) -> Json<Vec<DetailedJob>> {
    Json(control.detailed_jobs())
}

async fn get_job(State(control): State<Control>, Path(name): Path<String>) -> Reply<DetailedJob> {
    control.detailed_job(&name).map(Json)
}

async fn put_job(
    State(control): State<Control>,
    Path(name): Path<String>,
    Json(spec): Json<JobSpec>,
) -> Reply<DetailedJob> {
    if !spec.owner.is_empty() || control.job(&name).is_ok_and(|job| !job.spec.owner.is_empty()) {
        return Err(ControlError::Invalid(format!(
            "job {name} belongs to a RepairJob; change that instead"
        )));
    }
    if spec.kind == JobKind::Drain && control.job(&name).is_err() {
        check_unmanaged(&control)?;
    }
    control.submit_in_detail(&name, spec).await.map(Json)
}

async fn delete_job(State(control): State<Control>, Path(name): Path<String>) -> Reply<()> {
    control.cancel(&name).await.map(Json)
}

async fn list_rewinds(State(control): State<Control>) -> Reply<Vec<Rewind>> {
    control.rewinds().await.map(Json)
}

async fn get_rewind(State(control): State<Control>, Path(name): Path<String>) -> Reply<Rewind> {
    control.rewind(&name).await.map(Json)
}

async fn put_rewind(
    State(control): State<Control>,
    Path(name): Path<String>,
    Json(spec): Json<RewindSpec>,
) -> Reply<Rewind> {
    control.start_rewind(&name, spec).await.map(Json)
}

async fn delete_rewind(State(control): State<Control>, Path(name): Path<String>) -> Reply<()> {
    control.cancel_rewind(&name).await.map(Json)
}

fn check_unmanaged(control: &Control) -> Result<(), ControlError> {
    let why = "the StorageCluster's nodeSelector decides which nodes this cluster has; change the node's labels";
    refuse_if_managed(control, why)
}

fn refuse_if_managed(control: &Control, why: &str) -> Result<(), ControlError> {
    if control.policy().managed_nodes {
        Err(ControlError::Invalid(why.into()))
    } else {
        Ok(())
    }
}

async fn delete_drain(State(control): State<Control>, Path(name): Path<String>) -> Reply<()> {
    check_unmanaged(&control)?;
    for job in control.jobs() {
        if job.spec.kind == JobKind::Drain && !job.report.phase.has_ended() && job.spec.nodes.contains(&name) {
            control.cancel(&job.name).await?;
        }
    }
    control.set_draining(&[name], false).await.map(Json)
}

async fn delete_node(State(control): State<Control>, Path(name): Path<String>) -> Reply<()> {
    check_unmanaged(&control)?;
    control.remove_node(&name).await.map(Json)
}
