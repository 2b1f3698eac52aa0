//! How messages are framed: a 32-bit length and then postcard. Blocks follow a message raw.

use std::{io, time::Duration};

use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::fault::{Fault, Peer};

const LENGTH_BYTES: usize = 4;
const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// The most blocks that may follow one message.
pub(super) const MAX_BLOCKS: usize = 4096;
/// What is sent to measure a link.
pub(crate) const FILLER_BYTES: usize = 1 << 20;
/// A service closes a connection that brings no request, or takes no reply, for this long.
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) async fn send(
    out: &mut (impl AsyncWrite + Unpin),
    message: &impl Serialize,
    blocks: &[u8],
) -> io::Result<()> {
    let mut frame = postcard::to_extend(message, vec![0; LENGTH_BYTES]).map_err(io::Error::other)?;
    let len = (frame.len() - LENGTH_BYTES) as u32;
    frame[..LENGTH_BYTES].copy_from_slice(&len.to_le_bytes());
    out.write_all_buf(&mut bytes::Buf::chain(&frame[..], blocks)).await?;
    out.flush().await
}

pub(crate) async fn receive_frame(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let len = from.read_u32_le().await? as usize;
    if len > MAX_MESSAGE_BYTES {
        return Err(io::Error::other(format!("a message of {len} bytes is too long")));
    }
    let mut frame = vec![0; len];
    from.read_exact(&mut frame).await?;
    Ok(frame)
}

pub(crate) async fn receive<T: DeserializeOwned>(from: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    let frame = receive_frame(from).await?;
    postcard::from_bytes(&frame).map_err(io::Error::other)
}

/// Sends a reply. After a fault the conversation may be out of step, so this then fails, which closes the connection.
pub(crate) async fn reply<T: Serialize>(
    out: &mut (impl AsyncWrite + Unpin),
    result: Result<T, Fault>,
) -> io::Result<()> {
    tokio::time::timeout(IDLE_TIMEOUT, send(out, &result, &[])).await??;
    match result {
        Ok(_) => Ok(()),
        Err(fault) => Err(io::Error::other(fault)),
    }
}

/// The next reply from `peer`. The fault is the one that it sent, or blames it for sending nothing in time.
pub(crate) async fn receive_reply<T: DeserializeOwned>(
    peer: &Peer,
    timeout: Duration,
    from: &mut (impl AsyncRead + Unpin),
) -> Result<T, Fault> {
    peer.within(timeout, receive::<Result<T, Fault>>(from)).await?
}
