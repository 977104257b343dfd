"""The search for gamma and lognormal weights."""
