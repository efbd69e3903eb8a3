"""The ways from a recording to stems, one a file."""
