"""venuekit against its peers on real traffic. Run `python -m tests.benchmarks --help`."""
