# Re-ranked points, a closed-form method, user groups and a fresh split.
data: ./data
trials: 3
seeds: 1
confirm_seeds: 2
confirm_splits: 1
rerank_bounds: [0.1, 0.3]
resources: {gpus: 0, concurrency: 1}
tracking: {curves: main}
base: {epochs: 6, batch_size: 256, dim: 8, ks: [20]}
space:
  lr: {low: 0.01, high: 0.1, log: true}
methods:
  uns: {}
  ease: {l2: {low: 0.5, high: 8, log: true}}
