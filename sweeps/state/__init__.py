"""What a sweep keeps on disk: its folder, its records, checkpoints and status."""
