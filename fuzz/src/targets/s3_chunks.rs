//! An upload with an `aws-chunked` body. Three bytes come first: whether it is signed and has a trailer, the length
//! that it declares, and the size of the pieces in which it arrives. A `$` that ends a chunk's first line, or the
//! trailers, becomes the right signature.
//!
//! An upload that succeeds must have had every signature right, and store what a plain reading of its body gives. One
//! that fails must be blamed on the client, and store nothing.

use crate::{
    rig::{
        cluster::Cluster,
        s3::{Client, Request, sha256},
        simulate,
    },
    target::Target,
};

pub(super) const TARGET: Target = Target {
    name: "s3_chunks",
    run,
    seeds,
    memory_bytes: 16 << 20,
};

const SIGNED: u8 = 1;
const WITH_TRAILER: u8 = 2;

fn run(input: &[u8]) -> bool {
    let &[flags, len, piece_bytes, ref body @ ..] = input else {
        return false;
    };
    simulate(async {
        let cluster = Cluster::start();
        let client = Client::start(&cluster);
        let mut request = head(flags, len);
        request.piece_bytes = usize::from(piece_bytes) + 1;
        let (_head, signature) = client.sign_head(&request);
        let reading = Reading::of(body, &client, signature);

        let put = client.send(&request.body(reading.sent)).await;
        let got = client.send(&Request::new("GET", "/bucket/new")).await;
        if put.is_success() {
            assert!(reading.is_whole && (reading.is_signed || flags & SIGNED == 0));
            assert_eq!(got.body, reading.data);
            assert_eq!(got.body.len(), usize::from(len));
        } else {
            assert!((400..500).contains(&put.status), "{}", put.body.escape_ascii());
            assert_eq!(got.status, 404);
        }
        put.is_success()
    })
}

fn head(flags: u8, len: u8) -> Request {
    let kind = match (flags & SIGNED != 0, flags & WITH_TRAILER != 0) {
        (true, false) => "STREAMING-AWS4-HMAC-SHA256-PAYLOAD",
        (true, true) => "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
        (false, _) => "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
    };
    let request = Request::new("PUT", "/bucket/new")
        .header("x-amz-content-sha256", kind)
        .header("x-amz-decoded-content-length", len);
    match flags & WITH_TRAILER {
        0 => request,
        _ => request.header("x-amz-trailer", "x-amz-checksum-crc32"),
    }
}

/// A body as the simplest decoder reads it, which has all of it at hand.
struct Reading {
    /// The body with its signatures.
    sent: Vec<u8>,
    data: Vec<u8>,
    /// It has a last chunk.
    is_whole: bool,
    /// Each chunk was given its signature.
    is_signed: bool,
}

impl Reading {
    fn of(mut rest: &[u8], client: &Client, mut signature: String) -> Self {
        let mut reading = Self {
            sent: Vec::new(),
            data: Vec::new(),
            is_whole: false,
            is_signed: true,
        };
        while !reading.is_whole
            && let Some((line, data, after)) = next_chunk(rest)
        {
            signature = client.sign("-PAYLOAD", &[&signature, &sha256(b""), &sha256(data)]);
            match line.strip_suffix(b"$") {
                Some(start) => reading.sent.extend([start, signature.as_bytes()].concat()),
                None => {
                    reading.sent.extend(line);
                    reading.is_signed = false;
                }
            }
            reading.sent.extend(&rest[line.len()..rest.len() - after.len()]);
            reading.data.extend(data);
            reading.is_whole = data.is_empty();
            rest = after;
        }
        reading.sent.extend(sign_trailers(rest, client, &signature));
        reading
    }
}

/// Its first line, its data, and what follows it.
fn next_chunk(body: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let (line, rest) = body.split_at(body.windows(2).position(|pair| pair == b"\r\n")?);
    let digits = line.split(|&byte| byte == b';').next()?;
    let size = usize::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?;
    let (data, rest) = rest[2..].split_at_checked(size)?;
    let after = if size == 0 { rest } else { rest.strip_prefix(b"\r\n")? };
    Some((line, data, after))
}

fn sign_trailers(text: &[u8], client: &Client, previous: &str) -> Vec<u8> {
    const NAME: &str = "x-amz-trailer-signature:";
    let Some((lines, rest)) = str::from_utf8(text)
        .ok()
        .and_then(|text| text.split_once(&format!("{NAME}$")))
    else {
        return text.into();
    };
    let hash = sha256(lines.replace('\r', "").as_bytes());
    let signature = client.sign("-TRAILER", &[previous, &hash]);
    format!("{lines}{NAME}{signature}{rest}").into()
}

fn seeds() -> Vec<Vec<u8>> {
    let unsigned = "5\r\nhello\r\n6\r\n world\r\n0\r\n";
    let signed = "5;chunk-signature=$\r\nhello\r\n6;chunk-signature=$\r\n world\r\n0;chunk-signature=$\r\n";
    let checksum = "x-amz-checksum-crc32:DUoRhQ==\r\n";
    let bodies = [
        format!("{signed}\r\n"),
        format!("{unsigned}{checksum}\r\n"),
        format!("{signed}{checksum}x-amz-trailer-signature:$\r\n\r\n"),
    ];
    let input = |(body, flags): (String, u8)| [&[flags, 11, 40], body.as_bytes()].concat();
    bodies
        .into_iter()
        .zip([SIGNED, WITH_TRAILER, SIGNED | WITH_TRAILER])
        .map(input)
        .collect()
}
