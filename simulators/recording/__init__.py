"""Records the change streams of tests/changes/samples again, with the real tools."""
