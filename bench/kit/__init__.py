"""What the benchmarks share: peers, load and charts."""
