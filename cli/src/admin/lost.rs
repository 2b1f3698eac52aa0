use anyhow::Result;
use reweave_control::{Lost, LostObject};

use super::Client;
use crate::output::{Output, count, table};

pub(crate) async fn run(client: &Client, output: Output) -> Result<()> {
    output.print(&client.get("lost").await?, describe)
}

fn describe(lost: &Lost) -> String {
    if lost.count == 0 {
        return "No object is known to be lost.".into();
    }
    let row = |LostObject {
                   bucket, key, upload_id, ..
               }: &LostObject| {
        [
            bucket.clone(),
            format!("{key:?}"),
            upload_id.clone().unwrap_or_default(),
        ]
    };
    let shown = match lost.objects.len() as u64 {
        listed if listed < lost.count => format!(" These are the first {listed}."),
        _ => String::new(),
    };
    let list = table(["BUCKET", "KEY", "UNFINISHED UPLOAD"], lost.objects.iter().map(row));
    format!("{} cannot be read whole.{shown}\n\n{list}", count(lost.count, "object"))
}
