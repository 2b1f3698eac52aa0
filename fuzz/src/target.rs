//! What a target is, and what is asked of all of them.

use std::{cell::Cell, fs, path::Path, sync::Once};

use base64::{Engine, prelude::BASE64_STANDARD};

/// Parts an input into fields. With lengths in its place, most mutations would spoil all that follows them.
const SEPARATOR: &[u8] = b"\n~\n";

pub(crate) struct Target {
    pub(crate) name: &'static str,
    /// Panics if a property does not hold. Returns whether the input was taken for a good one.
    pub(crate) run: fn(&[u8]) -> bool,
    /// Good inputs, made by today's code where it can make them.
    pub(crate) seeds: fn() -> Vec<Vec<u8>>,
    /// The most that may be allocated at once.
    pub(crate) memory_bytes: u64,
}

thread_local!(static PANICKED: Cell<bool> = const { Cell::new(false) });

impl Target {
    pub(crate) fn check(&self, input: &[u8]) -> bool {
        record_panics();
        PANICKED.set(false);
        let mut is_accepted = false;
        let memory_bytes = allocation_counter::measure(|| is_accepted = (self.run)(input)).bytes_max;
        assert!(!PANICKED.get(), "a task panicked");
        assert!(memory_bytes <= self.memory_bytes, "it allocated {memory_bytes} bytes");
        is_accepted
    }

    /// The committed inputs, each with a name: the corpus, and all that ever failed.
    pub(crate) fn kept_inputs(&self) -> Vec<(String, Vec<u8>)> {
        let root = Path::new(env!("CARGO_MANIFEST_DIR"));
        let mut inputs = Vec::new();
        let corpus = fs::read_to_string(root.join("corpus").join(self.name)).unwrap();
        for (line, number) in corpus.lines().zip(1..) {
            inputs.push((format!("line-{number}"), BASE64_STANDARD.decode(line).unwrap()));
        }
        for file in fs::read_dir(root.join("failures").join(self.name))
            .into_iter()
            .flatten()
        {
            let file = file.unwrap();
            inputs.push((file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap()));
        }
        inputs
    }
}

/// The runtime would swallow a panic in a background task.
fn record_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICKED.set(true);
            report(panic);
        }));
    });
}

/// There is always at least one.
pub(crate) fn fields(mut input: &[u8]) -> Vec<&[u8]> {
    let mut fields = Vec::new();
    while let Some(end) = input.windows(SEPARATOR.len()).position(|window| window == SEPARATOR) {
        fields.push(&input[..end]);
        input = &input[end + SEPARATOR.len()..];
    }
    fields.push(input);
    fields
}

pub(crate) fn join_fields(fields: &[impl AsRef<[u8]>]) -> Vec<u8> {
    fields.iter().map(AsRef::as_ref).collect::<Vec<_>>().join(SEPARATOR)
}

/// `flips` is a position in two bytes, and the bits to flip from there on. Since the fuzzer does not choose the bytes
/// themselves, it cannot forge a checksum from the comparisons that it sees.
pub(crate) fn flip_bits(bytes: &mut [u8], flips: &[u8]) {
    let Some((&position, bits)) = flips.split_first_chunk() else {
        return;
    };
    let from_there = bytes.iter_mut().skip(u16::from_be_bytes(position).into());
    for (byte, bits) in from_there.zip(bits) {
        *byte ^= bits;
    }
}
