# The default sweep for a catalogue that is too large for ease. With so many items, a sampled softmax
# needs far fewer epochs than BPR. One confirm seed keeps it short; a resume may add more.
data: demo
objectives: [ndcg_at_20, recall_disp_at_20]
trials: 6
seeds: 1
confirm_seeds: 1
rerank_bounds: auto
tracking: {curves: main}
base:
  epochs: 12
  patience: 4
  epoch_metric: ndcg
  loss: softmax
space:
  lr: {low: 0.0007, high: 0.004, log: true}
  temperature: {low: 0.06, high: 0.16, log: true}
methods:
  uns: {}
  fairneg:
    beta: {low: 0.1, high: 0.9}
    gamma: {low: 0, high: 0.2}
  sparse_ease:
    neighbours: 200
    rank: 256
    rank_weight: {low: 0.2, high: 4, log: true}
    l2: {low: 3, high: 20, log: true}
    popularity_discount: {low: 0, high: 0.2}
  ials:
    dim: 64
    epochs: 6
    woodbury: true
    eval_every: 2
