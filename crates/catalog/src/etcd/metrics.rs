//! The quota of an etcd before 3.6, which tells it only in the metrics on its client port.

use std::error::Error;

use http::{Request, header::HOST};
use http_body_util::{BodyExt, Limited};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

const QUOTA: &str = "etcd_server_quota_backend_bytes ";
const MAX_PAGE_BYTES: usize = 8 << 20;

/// `None` if it has no quota, or does not tell.
pub(super) async fn fetch_quota(stream: impl AsyncRead + AsyncWrite + Unpin, host: &str) -> Option<u64> {
    quota_in(&fetch_page(stream, host).await.ok()?)
}

async fn fetch_page(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    host: &str,
) -> Result<String, Box<dyn Error + Send + Sync>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let request = Request::get("/metrics").header(HOST, host).body(String::new())?;
    // The connection ends when the sender is dropped.
    let read = async move {
        let body = sender.send_request(request).await?.into_body();
        Limited::new(body, MAX_PAGE_BYTES).collect().await
    };
    let (page, _) = tokio::join!(read, connection);
    Ok(String::from_utf8(page?.to_bytes().into())?)
}

fn quota_in(page: &str) -> Option<u64> {
    let value = page.lines().find_map(|line| line.strip_prefix(QUOTA))?;
    let bytes: f64 = value.parse().ok()?;
    (bytes > 0.0).then_some(bytes as u64)
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    async fn quota_of_server(page: &str) -> Option<u64> {
        let (client, mut server) = tokio::io::duplex(4096);
        let answer = async {
            server.read_u8().await.unwrap();
            let reply = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{page}", page.len());
            server.write_all(reply.as_bytes()).await.unwrap();
        };
        tokio::join!(fetch_quota(client, "etcd:2379"), answer).0
    }

    #[tokio::test]
    async fn the_quota_is_read_as_prometheus_writes_it() {
        let page = format!("# TYPE {QUOTA}gauge\n{QUOTA}2.147483648e+09\nother 5\n");
        assert_eq!(quota_of_server(&page).await, Some(2 << 30));
        assert_eq!(quota_of_server(&format!("{QUOTA}-1\n")).await, None);
        assert_eq!(quota_of_server(&format!("{QUOTA}NaN\n")).await, None);
        assert_eq!(quota_of_server("404 page not found").await, None);
    }
}
