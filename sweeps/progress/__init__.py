"""Status snapshots and the live display of a running sweep."""
