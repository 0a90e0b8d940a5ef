"""Speed and memory, beside every peer: `python -m benchmarks`."""
