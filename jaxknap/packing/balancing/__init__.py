"""`balance`: the least capacity at which a given number of bins holds every item.

| file | holds |
|---|---|
| `api.py` | the public function, and its derivatives |
| `on_host.py` | each member of a concrete batch |
| `bisection.py` | the search, which asks the packer whether a capacity is enough |
| `first_packing.py` | where it starts |
| `searches.py` | its incumbent and its bound |
| `capacity.py` | the capacity that a given packing needs |
"""
