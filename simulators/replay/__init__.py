"""Seeded workloads, replayed under faults and judged by an exact model. See docs/replay.md."""
