"""What the searches for normal weights share: the objective, and bounds that are linear in x."""
