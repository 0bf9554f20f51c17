data: [ml1m-2, ml1m-4, amazon-2, amazon-4]
backbones: [mf, lightgcn]
# The paper's, in its order, and then the others. Here sparse_ease would only repeat ease.
methods: [uns, nncf, dns, fairstatic, reg, dpr, fairgan, fairneg, blend, ease, ials, pop, stratified]
# Tuning selects the highest NDCG x (1 - Recall-Disp). These have no means of their own to be fair,
# and get the highest NDCG, so that no gain is measured against a weakened baseline.
tuned_for_utility: [uns, blend, ease, ials, pop]

# By backbone, the spec of `reproduce --tune`. Each method also searches its default space.
search:
  mf:
    base: {backbone: mf, ks: [20, 30]}
    confirm_seeds: 0
    space:
      dim: {low: 20, high: 128, step: 4}
      l2: {low: 0.01, high: 0.1, log: true}
      lr: {low: 0.0005, high: 0.015, log: true}
  lightgcn:
    base: {backbone: lightgcn, ks: [20, 30], batch_size: 8192}
    confirm_seeds: 0
    space:
      dim: {low: 32, high: 128, step: 4}
      l2: {low: 1e-5, high: 1e-2, log: true}
      lr: {low: 0.002, high: 0.04, log: true}

# By backbone, the spec that tests one config per method.
test:
  mf: {base: {backbone: mf, ks: [20, 30]}, seeds: 1, search: {sampler: grid, prune: false}}
  lightgcn: {base: {backbone: lightgcn, ks: [20, 30]}, seeds: 1, search: {sampler: grid, prune: false}}

# Changes to the defaults where nothing was tuned. LightGCN propagates once per batch, so large
# batches make its epochs several times cheaper.
untuned:
  mf: {}
  lightgcn: {batch_size: 8192, lr: 0.01}

# The best hyperparameters on validation, from `fairneg reproduce --tune --trials 24`.
tuned:
  ml1m-2:
    mf:
      dns: {candidates: 2, dim: 60, l2: 0.01947, lr: 0.001, sampler: best_of_n, tau: 0.9083}
      dpr: {adversary_weight: 1.62, dim: 32, kl_weight: 0.5126, l2: 0.02711, lr: 0.001}
      fairgan: {alpha: 0.119, dim: 80, l2: 0.04174, lr: 0.002845}
      fairneg: {beta: 0.7383, dim: 36, gamma: 0.1396, l2: 0.02325, lr: 0.004558}
      fairstatic: {dim: 60, l2: 0.03211, lr: 0.002672}
      nncf: {dim: 60, l2: 0.0372, lr: 0.001793, popularity_power: 0.5043}
      reg: {dim: 80, l2: 0.03278, lr: 0.001187, reg_weight: 0.7548}
      stratified: {dim: 68, l2: 0.04335, lr: 0.002761, max_disparity: 0.01, tau: 0.466}
      uns: {dim: 80, l2: 0.02257, lr: 0.001187}
  ml1m-4:
    mf:
      dns: {candidates: 3, dim: 60, l2: 0.02291, lr: 0.00174, sampler: best_of_n, tau: 0.649}
      dpr: {adversary_weight: 1.424, dim: 44, kl_weight: 0.2999, l2: 0.028, lr: 0.001468}
      fairgan: {alpha: 0.118, dim: 72, l2: 0.05135, lr: 0.005609}
      fairneg: {beta: 0.501, dim: 44, gamma: 0.06501, l2: 0.03332, lr: 0.001728}
      fairstatic: {dim: 68, l2: 0.01978, lr: 0.001}
      nncf: {dim: 76, l2: 0.03337, lr: 0.00159, popularity_power: 0.5109}
      stratified: {dim: 68, l2: 0.0355, lr: 0.002578, max_disparity: 0.01, tau: 0.4684}
      uns: {dim: 80, l2: 0.02021, lr: 0.001201}
