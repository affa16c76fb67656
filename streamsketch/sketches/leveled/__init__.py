"""The leveled sampler: its state, and the extraction of rows from it."""
