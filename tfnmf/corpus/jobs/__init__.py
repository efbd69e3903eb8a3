"""The jobs, one a file: decompose, separate, evaluate and learn."""
