"""Re-rank a trained model's lists with one weight per item group, fitted on validation.

Parity of recall is a constraint on each group's hits, so its Lagrangian ranks items by their
probability of a hit times a weight of their group. This is the ranking form of the per-group
thresholds for equal opportunity (Hardt et al. 2016). P-MMF (Xu et al. 2023) and FairSync (Xu et al.
2024) use such dual weights for exposure.
"""
