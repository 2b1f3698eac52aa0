//! Puts, gets or deletes numbered objects in the bucket `data`, and prints the rate and the latencies as JSON.
//!
//! Clients and servers share the benchmarks' cores, so this does as little as it can: it hashes no payload.

mod tally;

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytes::Bytes;
use clap::{Parser, ValueEnum};
use futures::{TryStreamExt, future::try_join_all};
use object_store::{
    ClientOptions, ObjectStoreExt, PutPayload, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder},
    client::{HttpClient, HttpConnector},
    path::Path,
};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::tally::Tally;

/// Longer objects repeat this much noise.
const NOISE_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Verb {
    Put,
    Get,
    Head,
    Delete,
}

#[derive(Parser)]
struct Arguments {
    verb: Verb,
    /// Requests take these in turn
    #[arg(long, required = true)]
    endpoint: Vec<String>,
    #[arg(long, env = "REWEAVE_ACCESS_KEY")]
    access_key: String,
    #[arg(long, env = "REWEAVE_SECRET_KEY")]
    secret_key: String,
    #[arg(long, default_value = "")]
    prefix: String,
    #[arg(long, default_value = "")]
    suffix: String,
    #[arg(long)]
    bytes: usize,
    #[arg(long)]
    clients: usize,
    /// Gets go round so many objects. The other verbs end after them
    #[arg(long)]
    objects: usize,
    /// From one request's number to the next. A large prime scatters them
    #[arg(long, default_value_t = 1)]
    stride: usize,
    /// Requests that are under way by then are dropped
    #[arg(long, default_value_t = 3600.0)]
    seconds: f64,
    /// Each client's rest between requests
    #[arg(long, default_value_t = 0)]
    pause_ms: u64,
    /// The percentiles leave out requests that began before this
    #[arg(long, default_value_t = 0.0)]
    settle_seconds: f64,
    /// Count the requests that are told to slow down, instead of failing
    #[arg(long, action = clap::ArgAction::Set, default_value_t = false)]
    may_slow_down: bool,
}

/// Ignores any proxy that the environment names.
#[derive(Debug)]
struct DirectConnector;

impl HttpConnector for DirectConnector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build();
        client
            .map(HttpClient::new)
            .map_err(|error| object_store::Error::Generic {
                store: "S3",
                source: error.into(),
            })
    }
}

impl Arguments {
    fn connect(&self, endpoint: &str) -> object_store::Result<AmazonS3> {
        AmazonS3Builder::new()
            .with_endpoint(endpoint)
            .with_bucket_name("data")
            .with_access_key_id(&self.access_key)
            .with_secret_access_key(&self.secret_key)
            .with_allow_http(true)
            .with_unsigned_payload(true)
            .with_disable_bulk_delete(true)
            .with_retry(RetryConfig {
                max_retries: 0,
                ..RetryConfig::default()
            })
            .with_http_connector(DirectConnector)
            .build()
    }

    async fn request(&self, store: &AmazonS3, noise: &Bytes, number: usize) -> Result<()> {
        let key = Path::from(format!("{}{number:08}{}", self.prefix, self.suffix));
        match self.verb {
            Verb::Put => {
                // Each object starts elsewhere in the noise, so that no store can keep two as one.
                let shifted = noise.slice(number % NOISE_BYTES..);
                let piece = |at| shifted.slice(..NOISE_BYTES.min(self.bytes - at));
                let payload: PutPayload = (0..self.bytes).step_by(NOISE_BYTES).map(piece).collect();
                store.put(&key, payload).await?;
            }
            Verb::Get => {
                let body = store.get(&key).await?.into_stream();
                let received = body.try_fold(0, async |sum, piece| Ok(sum + piece.len())).await?;
                ensure!(received == self.bytes, "{key} has {received} bytes");
            }
            Verb::Head => drop(store.head(&key).await?),
            Verb::Delete => store.delete(&key).await?,
        }
        Ok(())
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments = Arguments::parse();
    reweave_datapath::net::install_crypto();
    let stores = arguments
        .endpoint
        .iter()
        .map(|url| arguments.connect(url))
        .collect::<Result<Vec<_>, _>>()?;
    let mut noise = vec![0; 2 * NOISE_BYTES];
    SmallRng::seed_from_u64(0).fill_bytes(&mut noise);
    let noise = Bytes::from(noise);

    let next_turn = Cell::new(0);
    let tally = RefCell::new(Tally::default());
    let start = Instant::now();
    let client = async |client: usize| {
        while arguments.verb == Verb::Get || next_turn.get() < arguments.objects {
            let turn = next_turn.get();
            next_turn.set(turn + 1);
            let store = &stores[turn % stores.len()];

            tally.borrow_mut().begin(client, start.elapsed());
            let number = turn * arguments.stride % arguments.objects;
            match arguments.request(store, &noise, number).await {
                Ok(()) => tally.borrow_mut().end(client, start.elapsed()),
                Err(error) if arguments.may_slow_down && format!("{error:#}").contains("<Code>SlowDown<") => {
                    tally.borrow_mut().refuse(client);
                }
                Err(error) => return Err(error),
            }

            if arguments.pause_ms > 0 {
                tokio::time::sleep(Duration::from_millis(arguments.pause_ms)).await;
            }
        }
        anyhow::Ok(())
    };

    let clients = try_join_all((0..arguments.clients).map(client));
    // Running out of time is no error.
    if let Ok(outcome) = tokio::time::timeout(Duration::from_secs_f64(arguments.seconds), clients).await {
        outcome?;
    }
    let settled = Duration::from_secs_f64(arguments.settle_seconds);
    println!("{}", tally.borrow().summary(settled, start.elapsed()));
    Ok(())
}
