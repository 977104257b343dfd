"""The search for independent normal weights."""
