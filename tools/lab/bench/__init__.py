"""The benchmarks that need a sandbox. See docs/benchmarks.md."""
