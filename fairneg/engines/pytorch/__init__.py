"""The torch path: the readable reference, and the one that runs on a GPU."""
