"""Turn raw interactions into a Dataset: assign groups, filter, index and split."""
