//! One key and its value, as two fields, read as the record that the key names.
//!
//! A record that was read must be written under the key that it came from, and then be read back the same. A sealed
//! secret must open only as it was sealed.

use std::{collections::BTreeMap, sync::LazyLock};

use reweave_catalog::{Batch, Entry, Found, Keyring, Record, Revision, Span, Table, records::*};
use reweave_policy::Holder;
use reweave_types::{BlobId, BucketId, StripeId, UploadId, VolumeId};

use crate::{
    rig::{
        activity::Activity,
        cluster,
        fixture::{CLUSTER, FIXTURE, entries_of},
        s3::root_key,
        simulate,
        store::Entries,
    },
    target::{Target, fields, join_fields},
};

pub(super) const TARGET: Target = Target {
    name: "records",
    run,
    seeds,
    memory_bytes: 8 << 20,
};

/// A seed that none of these reads fails the tests, so a new kind of record is soon added here.
const KINDS: &[fn(&Entry) -> bool] = &[
    reads_back::<AccessKey>,
    reads_back::<Arrival>,
    reads_back::<BlobPage>,
    reads_back::<Bookmark>,
    reads_back::<Bucket>,
    reads_back::<ClusterRules>,
    reads_back::<Damage>,
    reads_back::<Dead>,
    reads_back::<Disks>,
    reads_back::<Filling>,
    reads_back::<Garbage>,
    reads_back::<Hold>,
    reads_back::<Issuer>,
    reads_back::<Kept>,
    reads_back::<LastBackup>,
    reads_back::<Leader>,
    reads_back::<Manifest>,
    reads_back::<ManualBackup>,
    reads_back::<Move>,
    reads_back::<NamePage>,
    reads_back::<Detour>,
    reads_back::<NextStripe>,
    reads_back::<Node>,
    reads_back::<Object>,
    reads_back::<Origin>,
    reads_back::<Part>,
    reads_back::<PartsChanged>,
    reads_back::<Reference>,
    reads_back::<Retiring>,
    reads_back::<Signpost>,
    reads_back::<StoredBucket>,
    reads_back::<StoredKey>,
    reads_back::<StoredObject>,
    reads_back::<StoredUpload>,
    reads_back::<Stripe>,
    reads_back::<Timeline>,
    reads_back::<Unclaimed>,
    reads_back::<Upload>,
    reads_back::<UsedBytes>,
    reads_back::<VersionedCluster>,
    reads_back::<Volume>,
    reads_back::<Waiting>,
];

fn run(input: &[u8]) -> bool {
    let [key, value] = fields(input)[..] else { return false };
    is_readable(key, value)
}

/// Only the coordinator can read a job, which it does in the `catalog` target.
pub(super) fn is_job(key: &[u8]) -> bool {
    key.first() == Some(&(Table::Job as u8))
}

pub(super) fn is_readable(key: &[u8], value: &[u8]) -> bool {
    let entry = Entry {
        key: key.into(),
        value: value.into(),
        revision: Revision(1),
    };
    check_sealed_secret(&entry);
    KINDS.iter().filter(|reads_back| reads_back(&entry)).count() > 0
}

fn reads_back<R: Record>(entry: &Entry) -> bool {
    if !Span::all::<R>().contains(&entry.key) {
        return false;
    }
    let Ok(found) = Found::<R>::try_from(entry.clone()) else {
        return false;
    };
    let written = write(&found);
    // A later version may add to a key.
    assert!(entry.key.starts_with(&written.key), "the key has changed");
    let again = Found::<R>::try_from(written.clone()).unwrap();
    assert_eq!(write(&again), written);
    written.key == entry.key
}

/// It keeps the key that it has derived.
static KEYRING: LazyLock<Keyring> = LazyLock::new(|| Keyring::new(root_key()));
const KEY_ID: &str = "sealed";
const SECRET: &str = "secret";

fn check_sealed_secret(entry: &Entry) {
    let Ok(key) = Found::<StoredKey>::try_from(entry.clone()) else {
        return;
    };
    // A sealed secret starts with its cluster, and for any other a key would have to be derived.
    if let StoredSecret::Sealed(sealed) = &key.secret
        && postcard::to_stdvec(sealed).unwrap()[0] == CLUSTER.0 as u8
        && let Some(Secret(secret)) = KEYRING.open(&key.key, &key.secret)
    {
        assert_eq!([key.key, secret], [KEY_ID, SECRET]);
    }
}

fn sealed_key() -> StoredKey {
    let mut sealed = Sealed::new(CLUSTER);
    KEYRING.seal(KEY_ID, &Secret(SECRET.into()), &mut sealed);
    let mut terms = KeyTerms::default();
    let policy = r#"{"Statement": {"Effect": "Deny", "Action": "s3:*", "Resource": "*"}}"#;
    terms.policy = Some(StoredPolicy::new(policy, Holder::Key).unwrap());
    terms.expires = Some(Time(1));
    StoredKey {
        name: "app".into(),
        secret: StoredSecret::Sealed(sealed),
        namespace: String::new(),
        grants: [("bucket".into(), Right::Read)].into(),
        create_buckets: false,
        terms,
    }
}

fn write<R: Record>(found: &Found<R>) -> Entry {
    let batch = Batch::default().put(&found.key, &found.record);
    let (key, value) = entries_of(batch).pop_first().unwrap();
    let revision = found.revision;
    Entry { key, value, revision }
}

/// Records of each kind: the fixture's, those that a coordinator writes, and those that are rare.
pub(super) fn samples() -> Entries {
    let written = simulate(async {
        let cluster = cluster::Cluster::start();
        Activity::Repair.run(&cluster).await;
        cluster.store.written()
    });

    let chunk = FIXTURE.stripes[0].chunk_id(StripeId(0), 0);
    let parts = Garbage::Parts {
        upload: UploadId(2),
        kept: vec![1],
    };
    let backup = LastBackup {
        name: "backup".into(),
        time: Time(1),
        revision: 1,
    };
    let manual_backup = ManualBackup {
        url: "backup".into(),
        revision: 1,
        last_stripe: Some(StripeId(1)),
    };
    let waiting = Waiting {
        address: "n0".into(),
        volumes: 1,
        disks: [("disk".into(), DiskContent::Volume)].into(),
    };
    let seen = SeenDisk {
        volume: VolumeId(0),
        is_file_system: true,
    };
    let hold = Hold {
        cause: "a restore".into(),
        since: Time(1),
    };
    let moving = Move {
        id: 1,
        stage: Stage::Abandoned("it was cancelled".into()),
        destination: Sealed::new(CLUSTER),
    };
    let whole = Whole {
        cluster: vec![1],
        records: 1,
        timelines: Some((Timeline(1), Timeline(2))),
    };
    let arrival = Arrival {
        id: 1,
        whole: Some(whole),
    };
    let rare = Batch::default()
        .put(&(), &moving)
        .put(&(), &arrival)
        .discard(parts)
        .put(&KEY_ID.into(), &sealed_key())
        .put(&chunk, &Damage)
        .put(&(VolumeId(0), chunk), &Kept)
        .put(&BlobId(3), &Unclaimed)
        .put(&(), &backup)
        .put(&(), &manual_backup)
        .put(&"n0".into(), &waiting)
        .put(&"n0".into(), &Disks([("disk".into(), seen)].into()))
        .put(&(), &Retiring([VolumeId(0)].into()))
        .put(&(), &Filling)
        .put(
            &(),
            &Origin {
                reached: Some((Timeline(1), 1)),
            },
        )
        .put(&(), &Timeline(1))
        .put(&(), &hold);

    // Two of a table are enough, but each section is a kind of its own.
    let mut counts = BTreeMap::<u8, usize>::new();
    let mut all = written;
    all.extend(FIXTURE.entries.clone());
    all.extend(entries_of(rare));
    all.retain(|key, _| {
        let count = counts.entry(key[0]).or_default();
        *count += 1;
        *count <= 2 || key[0] == Table::Cluster as u8
    });
    all.extend(entries_of(versions()));
    all.extend(entries_of(tenants()));
    all
}

/// A bucket with a policy and a quota, an encrypted object in it, and what the cluster has for all tenants.
fn tenants() -> Batch {
    let mut rules = ClusterRules::default();
    rules.default_encryption = Some(MasterKey::Default);
    let mut bucket = StoredBucket::from(Bucket::new(String::new(), String::new(), String::new()));
    bucket.id = BucketId(3);
    bucket.created = Time(1);
    bucket.quota = Some(9);
    let policy = r#"{"Statement": {"Effect": "Deny", "Principal": "*", "Action": "s3:*", "Resource": "*"}}"#;
    bucket.set_policy("tenant", Some(policy), &rules).unwrap();

    let envelope = Envelope {
        master: Some((MasterKey::Named("team".parse().unwrap()), KeyVersion::Vault(1))),
        wrapped: vec![1],
    };
    let mut object = StoredObject::new(0, [0; 16], Body::Empty);
    object.modified = Time(1);
    object.encryption = Some(Box::new(envelope.into()));
    let used = UsedBytes {
        bytes: 1,
        revisions_after_bucket: 1,
    };
    let issuer = Issuer {
        audience: "reweave".into(),
        keys: "{}".into(),
        source: KeySource::Given,
    };
    Batch::default()
        .put(&(), &rules)
        .put(&"tenant".into(), &bucket)
        .put(&ObjectKey::current(bucket.id, "key"), &object)
        .put(&bucket.id, &used)
        .put(&"https://issuer".into(), &issuer)
}

/// A bucket with a lock, and a key with a marker over a locked `null` version.
fn versions() -> Batch {
    let mut bucket = StoredBucket::from(Bucket::new(String::new(), String::new(), String::new()));
    bucket.id = BucketId(2);
    bucket.created = Time(1);
    bucket.set_versioning(Versioning::Enabled).unwrap();
    let default = Some(DefaultRetention {
        mode: LockMode::Governance,
        period: RetentionPeriod::Years(1),
    });
    bucket.set_lock(BucketLock { default }).unwrap();

    let version = |body, version| {
        let mut object = StoredObject::new(0, [0; 16], body);
        object.modified = Time(1);
        object.version = version;
        object
    };
    let marker = Version {
        rank: 2,
        random: Some(1),
        superseded: None,
    };
    let null = Version {
        rank: 1,
        random: None,
        superseded: Some(Time(2)),
    };
    let mut locked = version(Body::Empty, null);
    locked.lock.retention = Some(Retention {
        mode: LockMode::Compliance,
        until: Time(3),
    });
    let at = |slot| ObjectKey {
        slot,
        ..ObjectKey::current(bucket.id, "key")
    };
    Batch::default()
        .put(&"versions".into(), &bucket)
        .put(&at(Slot::Marker), &version(Body::Marker, marker))
        .put(&at(Slot::Past(1)), &locked)
        .put(&(bucket.id, "key".into(), "null".into()), &Signpost(1))
}

fn seeds() -> Vec<Vec<u8>> {
    let samples = samples().into_iter().filter(|(key, _)| !is_job(key));
    samples.map(|(key, value)| join_fields(&[key, value])).collect()
}
