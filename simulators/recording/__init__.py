"""Records the change streams of tests/data/changes/samples again, with the real tools."""
