"""Fitting the weights of transcription, and measuring it."""
