"""Stream generators, replay with faults, benchmarks and experiments. Not installed."""
