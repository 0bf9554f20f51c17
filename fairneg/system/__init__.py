"""The process and its files: threads, memory, and atomic writes."""
