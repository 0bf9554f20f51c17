# The default sweep: few configs, each trained until it stops improving, and each also re-ranked.
# A sweep scales it to the data by the rules in sizing.py. A large catalogue gets sized/large.yaml.
data: demo
objectives: [ndcg_at_20, recall_disp_at_20]
trials: 8
seeds: 1
confirm_seeds: 3
rerank_bounds: auto
tracking: {curves: main}
base:
  epochs: 300
  patience: 15
  optimizer: sparse_adam
space:
  dim: {low: 32, high: 96, step: 4}
  l2: {low: 0.006, high: 0.08, log: true}
  lr: {low: 0.0015, high: 0.005, log: true}
methods:
  uns: {}
  fairneg:
    beta: {low: 0.1, high: 0.9}
    gamma: {low: 0, high: 0.2}
  stratified: {}
  ease:
    l2: {low: 0.5, high: 8, log: true}
    user_power: [0.25, 0.5]
    item_power: {low: 0.1, high: 0.4}
  ials:
    dim: 64
    epochs: 40
    woodbury: true
    l2: {low: 60, high: 240, log: true}
    confidence: {low: 12, high: 50, log: true}
