"""From cells to items: what the columns mean, and which item each number belongs to."""
