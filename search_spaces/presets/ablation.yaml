# The ablation study of Chen et al. (WWW 2023): default FairNeg, minus one component at a time.
# The paper runs it on both backbones; for the other, add --set base.backbone=lightgcn.
data: ml1m-4
objectives: [f1_at_20, recall_disp_at_20]
seeds: 2
confirm_seeds: 5
search: {sampler: grid, prune: false}
tracking: {curves: main}
base:
  backbone: mf
methods:
  uns: {}
  fairneg: {}
  no-dynamics: {method: fairneg, alpha: 0}  # FairStatic's fixed group distribution
  no-importance: {method: fairneg, beta: 1}
  no-momentum: {method: fairneg, gamma: 0}
