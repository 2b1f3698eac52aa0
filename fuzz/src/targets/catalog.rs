//! The code that uses records. The first field names an activity, and the others are keys and values that replace the
//! fixture's or join them. An empty value deletes its key.
//!
//! Most mutations make a record unreadable, and all those end alike. So they are run only if a `!` follows the activity.
//!
//! Such records may name any bytes, so the activity only has to end.

use reweave_catalog::Table;

use super::records::{self, is_job};
use crate::{
    rig::{activity::Activity, cluster::Cluster, fixture::FIXTURE, simulate},
    target::{Target, fields, join_fields},
};

pub(super) const TARGET: Target = Target {
    name: "catalog",
    run,
    seeds,
    memory_bytes: 256 << 20,
};

const UNREADABLE_TOO: u8 = b'!';

fn run(input: &[u8]) -> bool {
    let fields = fields(input);
    let (&[number] | &[number, UNREADABLE_TOO]) = fields[0] else {
        return false;
    };
    let Some(activity) = Activity::numbered(number) else {
        return false;
    };

    let (pairs, _) = fields[1..].as_chunks();
    let is_usable = |&[key, value]: &[&[u8]; 2]| value.is_empty() || is_job(key) || records::is_readable(key, value);
    if pairs.is_empty() || !(pairs.iter().all(is_usable) || fields[0].len() == 2) {
        return false;
    }

    let mut entries = FIXTURE.entries.clone();
    for &[key, value] in pairs {
        match value {
            [] => entries.remove(key),
            _ => entries.insert(key.into(), value.into()),
        };
    }
    simulate(async { activity.run(&Cluster::with_records(entries)).await });
    true
}

/// The activities that make most use of a table.
fn users(table: u8) -> &'static [Activity] {
    let is_one_of = |tables: &[Table]| tables.iter().any(|&one| one as u8 == table);
    if is_one_of(&[
        Table::Bucket,
        Table::Object,
        Table::Manifest,
        Table::Upload,
        Table::Part,
    ]) {
        &[Activity::S3Reads, Activity::S3Writes]
    } else if is_one_of(&[Table::BlobPage, Table::Reference]) {
        &[Activity::Read, Activity::Compact]
    } else if is_one_of(&[Table::Stripe]) {
        &[Activity::DegradedRead, Activity::Scrub]
    } else if is_one_of(&[Table::Cluster, Table::Node, Table::Volume, Table::NextStripe]) {
        &[Activity::Upload, Activity::Join, Activity::Drain]
    } else {
        &[Activity::Repair]
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let unreadable: [&[u8]; 3] = [
        &[Activity::Compact as u8, UNREADABLE_TOO],
        b"s\0\0\0\0\0\0\0\0",
        b"\x01",
    ];
    let mut seeds = vec![join_fields(&unreadable)];
    for (key, value) in records::samples() {
        for &activity in users(key[0]) {
            seeds.push(join_fields(&[&[activity as u8][..], &key, &value]));
        }
    }
    seeds
}
