"""Read another system's ranked lists or scored candidates, and match them to a data set."""
