# A quick first sweep, with few configs and short runs.
data: demo
objectives: [ndcg_at_20, recall_disp_at_20]
trials: 6
seeds: 2
confirm_seeds: 3
base:
  epochs: 20
space:
  dim: {low: 20, high: 80, step: 10}
  l2: {low: 0.005, high: 0.1, log: true}
methods:
  uns: {}
  fairstatic: {}
  fairneg:
    beta: {low: 0.1, high: 0.9}
    gamma: {low: 0, high: 0.2}
