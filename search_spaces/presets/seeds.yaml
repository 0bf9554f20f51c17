# No search: one fixed config per method, on many seeds. Fix settings with --set base.dim=32.
data: ml1m-2
objectives: [ndcg_at_20, recall_disp_at_20]
seeds: 1
confirm_seeds: 10
search: {sampler: grid, prune: false}
tracking: {curves: main}
base:
  backbone: mf
methods:
  uns: {}
  fairstatic: {}
  fairneg: {}
