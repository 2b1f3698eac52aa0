//! `reweave plan symbols`: the fewest symbols that rebuild a chunk of an XOR code.

use std::{path::PathBuf, time::Instant};

use anyhow::{Context, Result, anyhow};
use reweave_codes::Code;
use reweave_planner::{BitMatrix, Search};
use serde::Deserialize;

use crate::{input, output::Output};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// An XOR code, such as liber8tion-4
    #[arg(long, required_unless_present = "matrix", conflicts_with = "matrix")]
    code: Option<Code>,
    /// A bit matrix, like {"k": 2, "m": 1, "w": 2, "rows": ["1010", "0101"]}, or - for standard input
    #[arg(long, value_name = "FILE")]
    matrix: Option<PathBuf>,
    /// The chunk to rebuild, from 0
    #[arg(long, value_name = "INDEX")]
    lost: usize,
    /// auto, exact, anneal, climb or conventional
    #[arg(long, default_value = "auto")]
    search: Search,
    /// Varies the annealing
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

#[derive(Deserialize)]
#[serde(expecting = "a matrix with k, m, w and rows")]
struct MatrixFile {
    k: usize,
    m: usize,
    w: usize,
    rows: Vec<String>,
}

impl Arguments {
    fn bit_matrix(&self) -> Result<BitMatrix> {
        if let Some(code) = &self.code {
            return BitMatrix::of(code).with_context(|| {
                format!(
                    "{code} has one symbol in a chunk, so there is nothing to choose; \
                     give an XOR code, such as liber8tion-4"
                )
            });
        }
        let path = self.matrix.clone().unwrap_or_default();
        input::read_one(&path, "matrix", |MatrixFile { k, m, w, rows }| {
            BitMatrix::parse(k, m, w, &rows).map_err(|error| anyhow!(error))
        })
    }
}

pub(super) fn run(arguments: &Arguments, output: Output) -> Result<()> {
    let matrix = arguments.bit_matrix()?;
    let began = Instant::now();
    let chosen = matrix
        .choose(arguments.lost, arguments.search, arguments.seed)
        .map_err(|error| anyhow!(error))?;
    let seconds = began.elapsed().as_secs_f64();

    let symbols = chosen.reads.len();
    let rows = &chosen.equations;
    let result = serde_json::json!({
        "symbols": symbols,
        "equations": rows,
        "proven": chosen.proven,
        "searchSeconds": seconds,
    });
    let proof = if chosen.proven {
        " No other rows read fewer."
    } else {
        ""
    };
    output.print(&result, |_| {
        format!("Read {symbols} symbols, with parity rows {rows:?}.{proof}")
    })
}
