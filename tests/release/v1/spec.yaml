# The default search. With a window of 3, a method's seventh trial is the first that the Gaussian
# process proposes.
data: ./data
trials: 8
seeds: 2
confirm_seeds: 2
resources: {gpus: 0, concurrency: 1}
base: {epochs: 10, batch_size: 256, ks: [20]}
space:
  dim: {low: 4, high: 16, step: 4}
  l2: {low: 1e-3, high: 0.1, log: true}
  lr: {low: 0.01, high: 0.1, log: true}
methods:
  uns: {}
  fairneg:
    beta: {low: 0.1, high: 0.9}
    gamma: [0, 0.1, 0.2]
  own: {method: "released_plugin:Tempered", power: 0.5, dim: 8, l2: 0.01, lr: 0.03}
