//! How an upload's rows reach other zones with the fewest bytes.

use reweave_codes::{ChunkSet, Code, Matrix};
use reweave_placement::{FailureDomain, NodeId, Topology};

/// The chunks of one zone. Only some are sent there, and one of its nodes works out the rest.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FanOut {
    pub sent: ChunkSet,
    pub derived: ChunkSet,
    /// A row for each symbol of `derived`, and a column for each symbol of `sent`.
    pub matrix: Matrix,
}

/// One for each zone, other than the `writer`'s, in which some chunk follows from the others there.
pub fn plan_upload(topology: &Topology, code: &Code, nodes: &[NodeId], writer: NodeId) -> Vec<FanOut> {
    let zone_of = |node: NodeId| topology.place_of(FailureDomain::Zone, node);
    let others = (0..topology.zones().len()).filter(|&zone| zone != zone_of(writer));
    let chunks_in = |zone: usize| code.all().iter().filter(move |&index| zone_of(nodes[index]) == zone);
    others.filter_map(|zone| fan_out(code, chunks_in(zone))).collect()
}

fn fan_out(code: &Code, chunks: impl Iterator<Item = usize>) -> Option<FanOut> {
    let mut sent = ChunkSet::EMPTY;
    let mut derived = ChunkSet::EMPTY;
    for index in chunks {
        if code.can_rebuild(sent, ChunkSet::of(index)) {
            derived.insert(index);
        } else {
            sent.insert(index);
        }
    }
    if derived.is_empty() {
        return None;
    }

    let have = code.symbols_of(sent.iter());
    let recipe = code.recipe(&have, &code.symbols_of(derived.iter()))?;
    let weight = |row: usize, column: usize| {
        let position = recipe.reads.iter().position(|&read| read == have[column]);
        position.map_or(0, |position| recipe.matrix.row(row)[position])
    };
    Some(FanOut {
        sent,
        derived,
        matrix: Matrix::from_fn(recipe.matrix.rows(), have.len(), weight),
    })
}
