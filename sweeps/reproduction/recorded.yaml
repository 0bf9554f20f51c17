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
      ease: {item_power: 0.1621, l2: 1.787, user_power: 0.375}
      fairgan: {alpha: 0.119, dim: 80, l2: 0.04174, lr: 0.002845}
      fairneg: {beta: 0.7383, dim: 36, gamma: 0.1396, l2: 0.02325, lr: 0.004558}
      fairstatic: {dim: 60, l2: 0.03211, lr: 0.002672}
      ials: {confidence: 20.17, dim: 108, l2: 129.5}
      nncf: {dim: 60, l2: 0.0372, lr: 0.001793, popularity_power: 0.5043}
      pop: {}
      reg: {dim: 80, l2: 0.03278, lr: 0.001187, reg_weight: 0.7548}
      stratified: {dim: 68, l2: 0.04335, lr: 0.002761, max_disparity: 0.01, tau: 0.466}
      uns: {dim: 80, l2: 0.02257, lr: 0.001187}
    lightgcn:
      blend: {batch_size: 8192, dim: 76, ease_l2: 1.349, l2: 0.0001264, lr: 0.00452, share: 0.1902}
      dns: {batch_size: 8192, candidates: 3, dim: 104, l2: 0.002224, lr: 0.003991, sampler: best_of_n, tau: 0.4}
      dpr: {adversary_weight: 2.577, batch_size: 8192, dim: 104, kl_weight: 0.495, l2: 0.00006664, lr: 0.003668}
      fairneg: {batch_size: 8192, beta: 0.6221, dim: 100, gamma: 0.1008, l2: 0.0003748, lr: 0.007337}
      fairstatic: {batch_size: 8192, dim: 108, l2: 0.004425, lr: 0.004658}
      nncf: {batch_size: 8192, dim: 80, l2: 0.000538, lr: 0.004564, popularity_power: 0.5187}
      reg: {batch_size: 8192, dim: 116, l2: 0.002341, lr: 0.008836, reg_weight: 0.5327}
      stratified: {batch_size: 8192, dim: 120, l2: 0.0006902, lr: 0.004546, max_disparity: 0.026, tau: 0.3069}
      uns: {batch_size: 8192, dim: 116, l2: 0.0006497, lr: 0.005438}
  ml1m-4:
    mf:
      dns: {candidates: 3, dim: 60, l2: 0.02291, lr: 0.00174, sampler: best_of_n, tau: 0.649}
      dpr: {adversary_weight: 1.424, dim: 44, kl_weight: 0.2999, l2: 0.028, lr: 0.001468}
      ease: {item_power: 0.2345, l2: 2.029, user_power: 0.375}
      fairgan: {alpha: 0.118, dim: 72, l2: 0.05135, lr: 0.005609}
      fairneg: {beta: 0.501, dim: 44, gamma: 0.06501, l2: 0.03332, lr: 0.001728}
      fairstatic: {dim: 68, l2: 0.01978, lr: 0.001}
      ials: {confidence: 18.17, dim: 128, l2: 114.4}
      nncf: {dim: 76, l2: 0.03337, lr: 0.00159, popularity_power: 0.5109}
      pop: {}
      stratified: {dim: 68, l2: 0.0355, lr: 0.002578, max_disparity: 0.01, tau: 0.4684}
      uns: {dim: 80, l2: 0.02021, lr: 0.001201}
    lightgcn:
      blend: {batch_size: 8192, dim: 84, ease_l2: 3.27, l2: 0.00001, lr: 0.009793, share: 0.1876}
      dns: {batch_size: 8192, candidates: 3, dim: 96, l2: 0.001643, lr: 0.004429, sampler: best_of_n, tau: 0.4}
      dpr: {adversary_weight: 5.525, batch_size: 8192, dim: 104, kl_weight: 0.8405, l2: 0.0003424, lr: 0.006223}
      fairneg: {batch_size: 8192, beta: 0.5284, dim: 116, gamma: 0.1772, l2: 0.002367, lr: 0.008321}
      fairstatic: {batch_size: 8192, dim: 128, l2: 0.00211, lr: 0.006961}
      nncf: {batch_size: 8192, dim: 124, l2: 0.0029, lr: 0.005369, popularity_power: 0.3691}
      stratified: {batch_size: 8192, dim: 96, l2: 0.0009081, lr: 0.004049, max_disparity: 0.04708, tau: 0.4465}
      uns: {batch_size: 8192, dim: 100, l2: 0.001094, lr: 0.005729}
  amazon-2:
    mf:
      blend: {dim: 100, ease_l2: 9.858, l2: 0.0463, lr: 0.004922, share: 0.4756}
      dns: {candidates: 3, dim: 128, l2: 0.05678, lr: 0.0006267, sampler: best_of_n, tau: 0.4}
      dpr: {adversary_weight: 0.3, dim: 128, kl_weight: 1.0, l2: 0.04716, lr: 0.0008407}
      ease: {item_power: 0.08389, l2: 9.411, user_power: 0.25}
      fairgan: {alpha: 0.05788, dim: 108, l2: 0.01128, lr: 0.005851}
      fairneg: {beta: 0.7191, dim: 120, gamma: 0.1037, l2: 0.05627, lr: 0.001061}
      fairstatic: {dim: 108, l2: 0.05295, lr: 0.00379}
      ials: {confidence: 34.12, dim: 128, l2: 137.9}
      nncf: {dim: 108, l2: 0.04628, lr: 0.002308, popularity_power: 0.6592}
      pop: {}
      reg: {dim: 116, l2: 0.05845, lr: 0.003345, reg_weight: 0.2124}
      stratified: {dim: 128, l2: 0.04456, lr: 0.002725, max_disparity: 0.1879, tau: 0.25}
      uns: {dim: 96, l2: 0.03005, lr: 0.002076}
    lightgcn:
      fairneg: {batch_size: 8192, beta: 0.6197, dim: 128, gamma: 0.0, l2: 0.0009551, lr: 0.009513}
      stratified: {batch_size: 8192, dim: 80, l2: 0.00008752, lr: 0.006003, max_disparity: 0.02785, tau: 0.669}
      uns: {batch_size: 8192, dim: 92, l2: 0.001161, lr: 0.008332}
  amazon-4:
    mf:
      blend: {dim: 44, ease_l2: 9.725, l2: 0.02329, lr: 0.001742, share: 0.2791}
      dns: {candidates: 2, dim: 52, l2: 0.04759, lr: 0.005251, sampler: softmax, tau: 0.1741}
      dpr: {adversary_weight: 1.41, dim: 112, kl_weight: 0.0816, l2: 0.0745, lr: 0.001195}
      ease: {item_power: 0.07344, l2: 7.47, user_power: 0.25}
      fairgan: {alpha: 0.04079, dim: 120, l2: 0.01, lr: 0.002503}
      fairneg: {beta: 0.6435, dim: 128, gamma: 0.0, l2: 0.06028, lr: 0.001493}
      fairstatic: {dim: 128, l2: 0.05264, lr: 0.002473}
      ials: {confidence: 25.22, dim: 84, l2: 146.3}
      nncf: {dim: 96, l2: 0.04508, lr: 0.003795, popularity_power: 0.5318}
      pop: {}
      stratified: {dim: 124, l2: 0.05151, lr: 0.002704, max_disparity: 0.07209, tau: 0.5115}
      uns: {dim: 108, l2: 0.02884, lr: 0.002086}
    lightgcn:
      fairneg: {batch_size: 8192, beta: 0.7443, dim: 116, gamma: 0.0472, l2: 0.002396, lr: 0.004137}
      stratified: {batch_size: 8192, dim: 92, l2: 0.002479, lr: 0.005307, max_disparity: 0.01567, tau: 0.6826}
      uns: {batch_size: 8192, dim: 84, l2: 0.0002211, lr: 0.006092}
