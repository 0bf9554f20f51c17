"""Parse the bytes of one file into a Table, whatever its format."""
