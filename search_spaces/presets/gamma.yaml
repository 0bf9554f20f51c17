# Sensitivity to the momentum, on the grid in the appendix of Chen et al. (WWW 2023).
data: ml1m-4
objectives: [f1_at_20, recall_disp_at_20]
seeds: 5
confirm_seeds: 5
search: {sampler: grid, prune: false}
tracking: {curves: main}
base:
  backbone: lightgcn
methods:
  uns: {}
  fairneg:
    beta: 1  # no importance term, as in the paper
    gamma: {low: 0, high: 0.2, step: 0.05}
