//! `reweave lost`: the objects that cannot be read.

use anyhow::Result;
use reweave_control::{Lost, LostObject};

use super::client::Client;
use crate::output::{Output, count, table_without_blanks};

pub(crate) async fn run(client: &Client, output: Output) -> Result<()> {
    output.print(&client.get("lost").await?, describe)
}

fn describe(lost: &Lost) -> String {
    if lost.count == 0 {
        return "No object is known to be lost.".into();
    }

    let listed = lost.objects.len() as u64;
    let shown = if listed < lost.count {
        format!(" These are the first {listed}.")
    } else {
        String::new()
    };
    let headings = ["BUCKET", "KEY", "VERSION", "UNFINISHED UPLOAD"];
    let list = table_without_blanks(headings, lost.objects.iter().map(row));
    format!("{} cannot be read whole.{shown}\n\n{list}", count(lost.count, "object"))
}

fn row(object: &LostObject) -> [String; 4] {
    [
        object.bucket.clone(),
        format!("{:?}", object.key),
        object.version_id.clone().unwrap_or_default(),
        object.upload_id.clone().unwrap_or_default(),
    ]
}
