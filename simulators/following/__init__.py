"""`follow` against a real Postgres and a mock Kafka, under kills and restarts, and its speed."""
