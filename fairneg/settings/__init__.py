"""The settings of a run, their validation, and users' own classes that they name."""
