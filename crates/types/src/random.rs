//! Randomness for identifiers and choices, which a simulation can replay. Secrets do not come from here.

use std::cell::RefCell;

use rand::{
    RngExt, SeedableRng,
    distr::{Distribution, StandardUniform},
    rngs::ChaCha8Rng,
};

thread_local!(static SOURCE: RefCell<ChaCha8Rng> = RefCell::new(ChaCha8Rng::from_rng(&mut rand::rng())));

pub fn random<T>() -> T
where
    StandardUniform: Distribution<T>,
{
    SOURCE.with_borrow_mut(RngExt::random)
}

/// Makes all that [`random`] gives on this thread follow from `seed`.
pub fn seed_thread(seed: u64) {
    SOURCE.set(ChaCha8Rng::seed_from_u64(seed));
}
