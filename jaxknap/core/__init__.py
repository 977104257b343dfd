"""What every layer shares: validated numbers, the normal tail, reductions and the result."""
