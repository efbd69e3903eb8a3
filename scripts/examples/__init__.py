"""Short programs that use tfnmf as a library."""
