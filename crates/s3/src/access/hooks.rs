//! What s3s calls between a request's signature and its operation.

use async_trait::async_trait;
use s3s::{
    S3Request, S3Result,
    access::{S3Access, S3AccessContext},
    dto::{GetObjectInput, HeadObjectInput},
};

use crate::{overrides, trail::Trail};

pub(crate) struct Hooks;

#[async_trait]
impl S3Access for Hooks {
    /// It lets everyone through. Each operation is judged as it reads its bucket.
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        let name = context.s3_op().name().to_owned();
        if let Some(trail) = context.extensions_mut().get::<Trail>() {
            trail.name_operation(&name);
        }
        Ok(())
    }

    /// This is the only hook that runs before s3s turns the `response-` parameters into headers.
    async fn get_object(&self, request: &mut S3Request<GetObjectInput>) -> S3Result<()> {
        overrides::set_aside!(request)
    }

    async fn head_object(&self, request: &mut S3Request<HeadObjectInput>) -> S3Result<()> {
        overrides::set_aside!(request)
    }
}
