"""Where interactions come from: built-in data sets, the generator, and users' files."""
