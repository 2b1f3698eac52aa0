//! Takes the `aws-chunked` framing off a body. It holds no data, so a chunk may have any size.
//!
//! A chunk is `SIZE[;chunk-signature=HEX]\r\nDATA\r\n`. The last has the size 0, and trailers in place of its data.

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue};
use ring::digest;
use s3s::{S3Error, S3Result, s3_error};

use super::signatures::Signatures;

/// Of a chunk's first line, and of all the trailers.
const MAX_TEXT_BYTES: usize = 4096;

#[derive(Clone, Copy)]
enum Expecting {
    Size,
    /// So many more bytes.
    Data(u64),
    LineEnd,
    Trailers,
}

pub(super) struct Decoder {
    expecting: Expecting,
    /// Declared bytes that no chunk has announced yet.
    unannounced: u64,
    /// The line or the trailers so far.
    text: Vec<u8>,
    signatures: Option<Signatures>,
    chunk: Option<SignedChunk>,
}

/// The chunk that is being read, if chunks are signed.
struct SignedChunk {
    /// Of its data so far.
    hash: digest::Context,
    signature: Vec<u8>,
}

fn malformed(cause: &str) -> S3Error {
    s3_error!(InvalidRequest, "The aws-chunked body is malformed: {cause}.")
}

fn split_at_byte(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

fn hexadecimal(digits: &[u8]) -> Option<u64> {
    let digits = str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?;
    u64::from_str_radix(digits, 16).ok()
}

impl Decoder {
    /// The `x-amz-content-sha256` of a body whose chunks have no signatures.
    pub(super) const UNSIGNED: &str = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";

    pub(super) fn new(len: u64, signatures: Option<Signatures>) -> Self {
        Self {
            expecting: Expecting::Size,
            unannounced: len,
            text: Vec::new(),
            signatures,
            chunk: None,
        }
    }

    /// Consumes `input` up to the end of its next run of data, and gives that run. `None` asks for more input.
    pub(super) fn decode(&mut self, input: &mut Bytes) -> S3Result<Option<Bytes>> {
        while !input.is_empty() {
            match self.expecting {
                Expecting::Size => {
                    let Some(line) = self.line(input)? else { break };
                    self.begin_chunk(&line)?;
                }
                Expecting::Data(left) => {
                    let data = input.split_to(left.min(input.len() as u64) as usize);
                    if let Some(chunk) = &mut self.chunk {
                        chunk.hash.update(&data);
                    }
                    self.expecting = match left - data.len() as u64 {
                        0 => Expecting::LineEnd,
                        left => Expecting::Data(left),
                    };
                    return Ok(Some(data));
                }
                Expecting::LineEnd => {
                    let Some(line) = self.line(input)? else { break };
                    if !line.is_empty() {
                        return Err(malformed("a chunk is longer than its size"));
                    }
                    self.end_chunk()?;
                    self.expecting = Expecting::Size;
                }
                Expecting::Trailers => self.buffer_text(input, input.len())?,
            }
        }
        Ok(None)
    }

    fn buffer_text(&mut self, input: &mut Bytes, len: usize) -> S3Result<()> {
        if self.text.len() + len > MAX_TEXT_BYTES {
            return Err(malformed(&format!(
                "the text around a chunk has more than {MAX_TEXT_BYTES} bytes"
            )));
        }
        self.text.extend_from_slice(&input[..len]);
        input.advance(len);
        Ok(())
    }

    /// The next line without its ending, once all of it has come.
    fn line(&mut self, input: &mut Bytes) -> S3Result<Option<Vec<u8>>> {
        let Some(end) = input.iter().position(|&byte| byte == b'\n') else {
            self.buffer_text(input, input.len())?;
            return Ok(None);
        };
        self.buffer_text(input, end + 1)?;
        let line = self
            .text
            .strip_suffix(b"\r\n")
            .ok_or_else(|| malformed("a line does not end in CR LF"))?
            .to_vec();
        self.text.clear();
        Ok(Some(line))
    }

    fn begin_chunk(&mut self, line: &[u8]) -> S3Result<()> {
        let (digits, extension) = split_at_byte(line, b';').unwrap_or((line, b""));
        let size = hexadecimal(digits).ok_or_else(|| malformed("a chunk's size is not a hexadecimal number"))?;
        if size > self.unannounced || (size == 0 && self.unannounced > 0) {
            return Err(s3_error!(
                IncompleteBody,
                "The chunks do not add up to the x-amz-decoded-content-length."
            ));
        }
        self.unannounced -= size;

        if self.signatures.is_some() {
            let claimed = extension.strip_prefix(b"chunk-signature=").unwrap_or_default();
            self.chunk = Some(SignedChunk {
                hash: digest::Context::new(&digest::SHA256),
                signature: claimed.to_vec(),
            });
        } else if !extension.is_empty() {
            return Err(malformed("an unsigned chunk has more than its size in its first line"));
        }

        if size > 0 {
            self.expecting = Expecting::Data(size);
            return Ok(());
        }
        self.expecting = Expecting::Trailers;
        self.end_chunk()
    }

    fn end_chunk(&mut self) -> S3Result<()> {
        match (&mut self.signatures, self.chunk.take()) {
            (Some(signatures), Some(chunk)) => signatures.check_chunk(chunk.hash.finish(), &chunk.signature),
            _ => Ok(()),
        }
    }

    /// The trailers, once the input has ended.
    pub(super) fn finish(self) -> S3Result<HeaderMap> {
        if !matches!(self.expecting, Expecting::Trailers) {
            return Err(s3_error!(
                IncompleteBody,
                "The aws-chunked body ends before its last chunk."
            ));
        }
        let mut trailers = parse_trailers(&self.text)?;
        let claimed = trailers.remove("x-amz-trailer-signature");
        match self.signatures {
            Some(mut signatures) if claimed.is_some() || !trailers.is_empty() => {
                let claimed = claimed.as_ref().map_or(&[][..], HeaderValue::as_bytes);
                signatures.check_trailers(&canonical(&trailers), claimed)?;
            }
            None if claimed.is_some() => return Err(malformed("unsigned chunks have a signed trailer")),
            _ => {}
        }
        Ok(trailers)
    }
}

/// Clients differ in how they end these lines, and in the blank ones that they add.
fn parse_trailers(text: &[u8]) -> S3Result<HeaderMap> {
    let mut trailers = HeaderMap::new();
    let lines = text.split(|byte| b"\r\n".contains(byte));
    for line in lines.filter(|line| !line.is_empty()) {
        let (name, value) = parse_trailer(line).ok_or_else(|| malformed("a trailer is not written as NAME:VALUE"))?;
        if trailers.insert(name, value).is_some() {
            return Err(malformed("a trailer comes twice"));
        }
    }
    Ok(trailers)
}

fn parse_trailer(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = split_at_byte(line, b':')?;
    let value = str::from_utf8(value).ok()?.trim_matches([' ', '\t']);
    Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_str(value).ok()?))
}

/// The trailers as their signature covers them.
fn canonical(trailers: &HeaderMap) -> Vec<u8> {
    let mut fields: Vec<_> = trailers
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_bytes()))
        .collect();
    fields.sort_unstable();
    fields
        .into_iter()
        .flat_map(|(name, value)| [name.as_bytes(), b":", value, b"\n"].concat())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two chunks and a trailer, as `Signed.chunks` in `e2e/rig/raw.py` signs them.
    const SIGNED: &str = "\
        5;chunk-signature=925d57b3bf0c163d8162d18b8c90ed379054564baac1c2c9ce62efa005c2615c\r\nhello\r\n\
        6;chunk-signature=041fa781bb9920bbf15637125bca2dac02a4387f2a3464cb8ea8b39f88d0e523\r\n world\r\n\
        0;chunk-signature=60492b2f89c5b46263bae845e610e624e62d9dbe53efc9eb4e79e8b5dd010ee9\r\n\
        x-amz-checksum-crc32:DUoRhQ==\r\n\
        x-amz-trailer-signature:08c88be84f94c492f67ccdc9bc692e0543b772db6731d9c21dc03c3fcb7b43af\r\n\r\n";
    const UNSIGNED: &str = "5\r\nhello\r\n006\r\n world\r\n0\r\nx-amz-checksum-crc32:DUoRhQ==\r\n\r\n";

    fn decode(body: &[u8], signed: bool, frame_bytes: usize) -> S3Result<(Vec<u8>, HeaderMap)> {
        let scope = "20260101/us-east-1/s3/aws4_request";
        let signatures = signed.then(|| Signatures::new("e2e-root-secret", "20260101T000000Z", scope, "seed"));
        let mut decoder = Decoder::new(11, signatures);
        let mut data = Vec::new();
        for mut frame in body.chunks(frame_bytes).map(Bytes::copy_from_slice) {
            while let Some(run) = decoder.decode(&mut frame)? {
                data.extend(run);
            }
        }
        Ok((data, decoder.finish()?))
    }

    #[test]
    fn a_body_decodes_the_same_however_it_is_cut_into_frames() {
        for (body, signed) in [(SIGNED, true), (UNSIGNED, false)] {
            for frame_bytes in 1..=body.len() {
                let (data, trailers) = decode(body.as_bytes(), signed, frame_bytes).unwrap();
                assert_eq!(data, b"hello world");
                assert_eq!(canonical(&trailers), b"x-amz-checksum-crc32:DUoRhQ==\n");
            }
        }
    }

    #[test]
    fn a_signed_body_with_any_byte_changed_is_refused() {
        for at in 0..SIGNED.len() {
            let mut body = SIGNED.as_bytes().to_vec();
            body[at] ^= 0x01;
            assert!(decode(&body, true, 7).is_err(), "byte {at}");
        }
    }

    #[test]
    fn a_body_that_stops_before_its_last_chunk_is_refused() {
        for (body, signed) in [(SIGNED, true), (UNSIGNED, false)] {
            for len in 0..body.find("x-amz-checksum").unwrap() {
                assert!(decode(&body.as_bytes()[..len], signed, 7).is_err(), "{len} bytes");
            }
        }
    }

    #[test]
    fn signatures_are_neither_optional_nor_ignored() {
        assert!(decode(UNSIGNED.as_bytes(), true, 7).is_err());
        assert!(decode(SIGNED.as_bytes(), false, 7).is_err());
        let (without_last, _) = SIGNED.split_once("x-amz-trailer-signature").unwrap();
        assert!(decode(without_last.as_bytes(), true, 7).is_err());
    }

    #[test]
    fn text_without_an_end_is_refused_before_it_is_held() {
        for start in ["", "b\r\nhello world", "b\r\nhello world\r\n0\r\n"] {
            let mut decoder = Decoder::new(11, None);
            let mut input = Bytes::from(start.to_owned() + &"0".repeat(MAX_TEXT_BYTES + 1));
            let decoded = decoder.decode(&mut input).and_then(|_| decoder.decode(&mut input));
            assert!(decoded.is_err());
        }
    }
}
