//! Sets a new connection up, and makes the table and the functions if they are missing.

use deadpool_postgres::HookError;
use tokio_postgres::{Client, Error};

/// A pooler may lose this setting. Commits then ask for it to be made for good.
const ISOLATION: &str = "SELECT set_config('default_transaction_isolation', 'read committed', false) \
    WHERE current_setting('default_transaction_isolation') <> 'read committed'";
const FORMAT: &str = "SELECT to_regclass('reweave_entries') IS NOT NULL, to_regproc('reweave_commit_1') IS NOT NULL, \
    to_regproc('reweave_group_1') IS NOT NULL";

/// Which format the database's tables have.
#[derive(Clone, Copy, PartialEq)]
enum Format {
    Absent,
    /// As the first release leaves it.
    WithoutCalls,
    Ours,
    Other,
}

async fn read_format(client: &Client) -> Result<Format, Error> {
    let row = client.query_typed_one(FORMAT, &[]).await?;
    let has_table = row.try_get(0)?;
    let has_commit = row.try_get(1)?;
    let has_calls = row.try_get(2)?;
    Ok(match (has_table, has_commit, has_calls) {
        (false, false, _) => Format::Absent,
        (true, true, false) => Format::WithoutCalls,
        (true, true, true) => Format::Ours,
        _ => Format::Other,
    })
}

pub(super) async fn set_up(client: &Client) -> Result<(), HookError> {
    match upgrade(client).await.map_err(HookError::Backend)? {
        Format::Ours => Ok(()),
        _ => Err(HookError::message(
            "its tables have another format; run a newer Reweave",
        )),
    }
}

async fn upgrade(client: &Client) -> Result<Format, Error> {
    client.batch_execute(ISOLATION).await?;
    let mut format = read_format(client).await?;
    let steps = [
        (Format::Absent, include_str!("schema.sql")),
        (Format::WithoutCalls, include_str!("calls.sql")),
    ];
    for (before, script) in steps {
        if format == before {
            // All or nothing. It fails if another process gets there first.
            let made = client.batch_execute(script).await;
            format = read_format(client).await?;
            if format == before {
                made?;
            }
        }
    }
    Ok(format)
}
