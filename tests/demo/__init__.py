"""The programs behind `make demo`, `make demo-fleet` and `make run`."""
