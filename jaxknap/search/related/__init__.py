"""Questions that take many related searches: the best few, each item's flip, and the staircase.

Nothing here prunes. Each answer is the result of an ordinary search of a restricted problem, and
each file says why its restrictions leave out no selection.
"""
