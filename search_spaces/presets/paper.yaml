# The search space in the appendix of Chen et al. (WWW 2023).
data: ml1m-2
objectives: [ndcg_at_20, recall_disp_at_20]
trials: 40
seeds: 2
confirm_seeds: 5
tracking: {curves: main}
base:
  backbone: mf
  epochs: 100
space:
  dim: {low: 10, high: 80, step: 10}
  l2: [0.01, 0.05, 0.1, 0.5]
methods:
  uns: {}
  fairstatic: {}
  fairneg:
    beta: {low: 0.1, high: 0.9, step: 0.1}
    gamma: {low: 0, high: 0.2, step: 0.05}
