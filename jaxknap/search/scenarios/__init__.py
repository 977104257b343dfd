"""The searches for observed weights."""
