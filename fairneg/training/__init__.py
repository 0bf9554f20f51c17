"""One run: its settings resolved, its epochs, its best epoch and its result."""
