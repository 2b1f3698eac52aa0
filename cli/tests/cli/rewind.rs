//! `reweave bucket rewind`.

use std::time::Duration;

use object_store::{ObjectStoreExt, path::Path};
use reweave_catalog::records::Time;

use crate::harness::{Dev, assert_fails, reweave, text_output};

#[tokio::test(flavor = "multi_thread")]
async fn a_rewind_says_why_it_cannot_start() {
    let dev = Dev::start(&[]).await;
    let rewind = |bucket, to| dev.command(&["bucket", "rewind", bucket, "--to", to]);
    assert_fails(&mut rewind("other", "1h ago"), 1, &["no bucket \"other\""]);
    assert_fails(&mut rewind("bucket", "1h ago"), 1, &["never had versioning"]);
    dev.set_versioning(false).await;
    assert_fails(&mut rewind("bucket", "1h ago"), 1, &["suspended"]);
    dev.set_versioning(true).await;
    assert_fails(&mut rewind("bucket", "9999-01-01T00:00:00Z"), 1, &["in the future"]);
    for unclear in ["2027-01-31", "2027-01-31T09:30:00", "yesterday", ""] {
        assert_fails(&mut rewind("bucket", unclear), 2, &["2027-01-31T09:30:00Z"]);
    }
    assert_eq!(dev.run(&["job", "list"]), serde_json::json!([]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rewind_names_its_keys_as_text_and_the_time_that_undoes_it() {
    let dev = Dev::start(&[]).await;
    let key = Path::parse("a \u{202e} key").unwrap();
    dev.store.put(&key, "good".into()).await.unwrap();
    dev.set_versioning(true).await;
    let moment = Time::now().to_string();
    tokio::time::sleep(Duration::from_millis(2)).await;
    dev.store.put(&key, "bad".into()).await.unwrap();

    let rewind = |to: &str| {
        text_output(&mut reweave(&[
            "bucket", "rewind", "bucket", "--to", to, "--admin", &dev.admin,
        ]))
    };
    let read = async || dev.store.get(&key).await.unwrap().bytes().await.unwrap();
    let report = rewind(&moment);
    assert!(
        report.contains("Restored 1 key, 4 B:\n  \"a \\u{202e} key\"\n"),
        "{report}"
    );
    assert_eq!(read().await, "good");
    assert!(rewind(&moment).contains("nothing to change"));

    rewind(report.split_whitespace().last().unwrap());
    assert_eq!(read().await, "bad");

    let other = dev.run(&["scrub", "--wait"]);
    for job in dev.run(&["job", "list"]).as_array().unwrap() {
        let released = ["name", "phase", "chunks", "bytes", "racks", "seconds", "message"];
        assert!(released.iter().all(|field| !job[field].is_null()), "{job}");
        assert_eq!(job["spec"]["nodes"], other["spec"]["nodes"]);
    }
}
