"""Measures, datasets of true stems, and made mixtures. Their public home is `tfnmf.separation`."""
