"""Evaluate a model on a held-out split, and measure the sampling error of its metrics."""

from fairneg.evaluation.evaluator import Evaluator, Tally, select_users

__all__ = ["Evaluator", "Tally", "select_users"]
