"""The sketches, and what they share: feeding, merging and the file format."""
