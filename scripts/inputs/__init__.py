"""The inputs that several programs make from a folder of recordings."""
