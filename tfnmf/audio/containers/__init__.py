"""How audio lies in files: the two decoders, and what each would get wrong on its own."""
