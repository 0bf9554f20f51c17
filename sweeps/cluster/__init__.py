"""The connection to Ray, its nodes, and the resources of a run."""
