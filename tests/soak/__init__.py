"""The soak test behind `make soak`. docs/performance.md describes it."""
