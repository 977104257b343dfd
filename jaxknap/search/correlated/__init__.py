"""The search for correlated normal weights."""
