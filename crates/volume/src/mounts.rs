//! Tells a mounted disk from a directory, also inside a container, where both are mount points.

use std::{fs, path::Path};

/// In doubt it is not.
pub(crate) fn is_file_system(dir: &Path) -> bool {
    let (Ok(dir), Ok(table)) = (dir.canonicalize(), fs::read("/proc/self/mountinfo")) else {
        return false;
    };
    shows_whole(&String::from_utf8_lossy(&table), &dir.to_string_lossy())
}

/// A line's fourth field is the part of the file system that is mounted, and its fifth is where.
fn shows_whole(table: &str, dir: &str) -> bool {
    let escaped = dir
        .replace('\\', r"\134")
        .replace(' ', r"\040")
        .replace('\t', r"\011")
        .replace('\n', r"\012");
    let part_at_dir = |line| {
        let mut fields = str::split(line, ' ').skip(3);
        let part = fields.next()?;
        (fields.next()? == escaped).then_some(part)
    };
    // A later mount hides an earlier one.
    table.lines().rev().find_map(part_at_dir) == Some("/")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_top_of_a_file_system_counts() {
        let table = [
            "21 1 254:0 / / rw - ext4 /dev/vda rw",
            r"30 21 8:16 / /mnt/my\040disk rw - xfs /dev/sdb rw",
            "31 21 254:0 /mnt/disks/2 /volume-1 rw - ext4 /dev/vda rw",
            "32 21 8:32 / /hidden rw - xfs /dev/sdc rw",
            "33 32 254:0 /srv /hidden rw - ext4 /dev/vda rw",
        ];
        let is_whole = |dir| shows_whole(&table.join("\n"), dir);
        assert!(is_whole("/mnt/my disk"));
        for dir in ["/mnt/my disk/folder", "/mnt", "/volume-1", "/hidden"] {
            assert!(!is_whole(dir), "{dir}");
        }
    }
}
