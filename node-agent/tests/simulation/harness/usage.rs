//! Counts what each bucket holds as a client would, by listing it, to check the coordinator's counts.

use super::{
    clients::GATEWAYS,
    s3::{Request, Response, root_key},
    world::World,
};

async fn get(world: &World, target: String) -> Response {
    let response = Request::new("GET", target)
        .send(&world.observer, GATEWAYS[0], &root_key())
        .await;
    assert!(response.is_success(), "{response:?}");
    assert_eq!(response.element("IsTruncated"), Some("false"));
    response
}

fn bytes_in(listing: &Response) -> u64 {
    listing
        .elements("Size")
        .iter()
        .map(|size| size.parse::<u64>().unwrap())
        .sum()
}

/// In a sound cluster whose clients are at rest.
pub(crate) async fn check(world: &World) {
    for counted in world.control.buckets().await.unwrap() {
        let bucket = &counted.name;
        let objects = get(world, format!("/{bucket}")).await.elements("Key").len() as u64;
        let mut bytes = bytes_in(&get(world, format!("/{bucket}?versions=")).await);
        let uploads = get(world, format!("/{bucket}?uploads=")).await;
        for (key, id) in uploads.elements("Key").iter().zip(uploads.elements("UploadId")) {
            bytes += bytes_in(&get(world, format!("/{bucket}/{key}?uploadId={id}")).await);
        }
        assert_eq!(
            (counted.objects, counted.bytes),
            (Some(objects), Some(bytes)),
            "{bucket}"
        );
    }
}
