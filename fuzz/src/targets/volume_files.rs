//! A directory that is offered as a volume. The fields are its files: a path, and then its contents.
//!
//! One that is refused must be left as it was. In one that opens, only drafts may go, and the chunks that are listed
//! must be in order, page after page.

use std::sync::Arc;

use reweave_volume::{Identity, Volume};

use crate::{
    rig::{
        disk::{Files, MemoryDisk},
        fixture::{CLUSTER, FIXTURE},
        simulate,
    },
    target::{Target, fields, join_fields},
};

pub(super) const TARGET: Target = Target {
    name: "volume_files",
    run,
    seeds,
    memory_bytes: 1 << 20,
};

fn run(input: &[u8]) -> bool {
    let fields = fields(input);
    let (pairs, _) = fields.as_chunks();
    let file = |&[path, contents]: &[&[u8]; 2]| (String::from_utf8_lossy(path).into(), contents.into());
    let before: Files = pairs.iter().map(file).collect();
    let disk = MemoryDisk::with(&before);

    let Ok(volume) = Volume::open(Arc::new(disk.clone()), CLUSTER) else {
        assert_eq!(disk.files(), before);
        return false;
    };
    let identity = Identity::read(&disk).unwrap().unwrap();
    assert_eq!((identity.cluster, identity.volume), (CLUSTER, volume.id()));

    let after = disk.files();
    for (path, contents) in &before {
        let is_draft = path.starts_with("drafts/") || path.ends_with(".new");
        assert!(is_draft || after.get(path) == Some(contents), "{path} has changed");
    }
    simulate(check_listing(&volume));
    true
}

async fn check_listing(volume: &Volume) {
    let all = volume.list(None, usize::MAX).await.unwrap();
    assert!(all.is_sorted_by(|one, next| one < next), "{all:?}");

    let mut paged = Vec::new();
    while let [next] = volume.list(paged.last().copied(), 1).await.unwrap()[..] {
        paged.push(next);
    }
    assert_eq!(paged, all);
}

fn seeds() -> Vec<Vec<u8>> {
    let mut fields = Vec::<&[u8]>::new();
    for (path, contents) in &FIXTURE.disks[0] {
        fields.push(path.as_bytes());
        fields.push(if path.ends_with(".chunk") { b"" } else { contents });
    }
    let others: [&[u8]; 4] = [
        b"chunks/0000000000001/0000000000001000-00-00000000.chunk",
        b"",
        b"drafts/0000000000000000-00-00000001.chunk",
        b"",
    ];
    fields.extend(others);
    vec![join_fields(&fields), join_fields(&["volume.json.new", "{"])]
}
