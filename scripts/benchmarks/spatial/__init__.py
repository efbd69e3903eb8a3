"""Separation by several microphones, beside pyroomacoustics."""
