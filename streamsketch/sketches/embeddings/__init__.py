"""Oblivious subspace embeddings, as sketches. Each construction says how a key becomes entries."""

from streamsketch.sketches.embeddings.base import Embedding
from streamsketch.sketches.embeddings.cauchy import CauchySketch
from streamsketch.sketches.embeddings.countsketch import CountSketch
from streamsketch.sketches.embeddings.exponential import ExponentialSketch
from streamsketch.sketches.embeddings.fast_cauchy import FastCauchySketch
from streamsketch.sketches.embeddings.gaussian import GaussianSketch
from streamsketch.sketches.embeddings.sparse_cauchy import SparseCauchySketch
from streamsketch.sketches.embeddings.stable import StableSketch
from streamsketch.sketches.embeddings.symmetric import SymSketch

__all__ = [
    "CauchySketch",
    "CountSketch",
    "Embedding",
    "ExponentialSketch",
    "FastCauchySketch",
    "GaussianSketch",
    "SparseCauchySketch",
    "StableSketch",
    "SymSketch",
]
