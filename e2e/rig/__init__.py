"""Real servers on loopback, for end-to-end tests and benchmarks."""
