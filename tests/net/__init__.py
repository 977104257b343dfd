"""Awkward problems, and the checks that hold every route to their true optimum."""
