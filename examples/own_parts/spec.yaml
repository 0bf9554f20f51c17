data: demo
metrics: [novelty:Novelty]
objectives: [ndcg_at_20, novelty_at_20]
constraints: {recall_disp_at_20: 0.2}
trials: 4
seeds: 1
confirm_seeds: 2
rerank_bounds: [0.05]
base: {epochs: 20, epoch_metric: ndcg}
space:
  lr: {low: 0.003, high: 0.03, log: true}
methods:
  uns: {}
  vae: {method: mult_vae:MultVae}
  hinge: {method: hinge:HingeFairNeg, margin: [0.5, 1, 2]}
