"""The solvers of a small weighted problem, and the bases that they work in."""
