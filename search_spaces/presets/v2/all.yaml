# Every built-in method at the same budget. Each also searches its own default space.
data: ml1m-2
objectives: [ndcg_at_20, recall_disp_at_20]
trials: 40
seeds: 2
confirm_seeds: 5
tracking: {curves: main}
base:
  backbone: mf
space:
  dim: {low: 10, high: 80, step: 2}
  l2: {low: 1e-3, high: 0.5, log: true}
  lr: {low: 1e-3, high: 0.03, log: true}
methods: [uns, nncf, dns, fairstatic, reg, dpr, fairgan, fairneg, stratified, pop, ease, ials, blend]
