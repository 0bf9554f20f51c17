# Sensitivity to the mixup weight, on the grid in the appendix of Chen et al. (WWW 2023).
# Beta weights the fairness term, as in their Eq. 9; their appendix puts it on the importance term.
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
    beta: {low: 0.1, high: 0.9, step: 0.2}
