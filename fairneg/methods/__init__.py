"""The built-in methods, one per file. A class that declares a `name` is registered under it."""
