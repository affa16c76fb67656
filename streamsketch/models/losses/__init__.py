"""The losses and penalties, each a small immutable object."""
