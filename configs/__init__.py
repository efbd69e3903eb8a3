"""The Hydra tree, installed as tfnmf.configs."""
