"""Compare a method's penalty with an oracle."""

import torch

from fairneg import Batch


def random_batch(data, size, seed):
    """Return a random Batch in which every embedding tensor is a separate autograd leaf."""
    generator = torch.Generator().manual_seed(seed)
    triples = torch.randint(min(data.n_users, data.n_items), (size, 3), generator=generator)
    rows = (size, size, size, data.n_items)
    return Batch(triples, *(torch.randn(n, 4, generator=generator).requires_grad_() for n in rows))


def assert_same_penalty(found, expected, leaves):
    """Assert equal values and gradients. The factor 2 checks that the chain rule is applied."""
    both = [(value, *torch.autograd.grad(2 * value, leaves)) for value in (found, expected)]
    torch.testing.assert_close(*both, rtol=1e-3, atol=1e-4)
