"""The speed benchmark: tfnmf beside its peers."""
