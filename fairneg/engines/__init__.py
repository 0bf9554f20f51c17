"""The engines that sample negatives, run BPR steps and rank the catalogue."""
