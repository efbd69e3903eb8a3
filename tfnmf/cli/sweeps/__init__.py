"""-m: many jobs of one command, and their comparison."""
