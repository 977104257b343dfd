run_highs=None
