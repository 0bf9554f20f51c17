"""The numbers of item groups at which they are treated differently."""

MAX_GROUPS = 100_000
# Up to this many groups, each has metric keys of its own, and disparities can be bounded.
MAX_NAMED_GROUPS = 1000
# With more groups than this, some are expected to be tiny, and tables show only the worst.
FEW_GROUPS = 20
