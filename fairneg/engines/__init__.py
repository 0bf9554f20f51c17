"""The torch and fused engines, which sample negatives, run BPR steps and rank all items."""
