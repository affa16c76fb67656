"""A real Postgres that changes, followed by the manual's recipe, which is killed at random."""
