"""The training steps: the BPR gradient, Adam, and their working memory."""
