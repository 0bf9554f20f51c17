"""DPR's adversary: a network that predicts an item's group from a positive pair's score."""

from itertools import pairwise

import torch
from torch import Tensor

from fairneg.engines.base import StateDict

KNOTS = 32
_BETA2, _EPSILON = 0.99, 1e-8


class Adversary:
    """A ReLU network with one sigmoid output per group, trained on the squared error.

    Its input is one scalar, so it is evaluated on a grid of KNOTS evenly spaced scores instead of
    on every pair. A pair's error is interpolated linearly between the two nearest knots. Scores
    are centred first, so the network does not have to track a shift of all scores.
    """

    def __init__(self, widths: list[int], targets: Tensor, lr: float) -> None:
        """`targets` has, for each kind of item, the right outputs, which add up to 1."""
        n_groups, device = targets.shape[1], targets.device
        self.shapes: list[tuple[int, ...]] = []
        initial = []
        for n_in, n_out in pairwise([1, *widths, n_groups]):
            self.shapes += [(n_in, n_out), (n_out,)]
            initial += [torch.randn(n_in * n_out) * (2 / n_in) ** 0.5, torch.randn(n_out) / 10]
        initial[-2].zero_()  # Constant initial predictions give the recommender no gradient.
        # One flat tensor makes Adam's step one operation.
        self.weights = torch.cat(initial).to(device)
        self.gradient, self.square = torch.zeros_like(self.weights), torch.zeros_like(self.weights)
        self.layers, self.layer_gradients = self._split(self.weights), self._split(self.gradient)
        self.lr, self.steps = lr, 0
        self.targets = targets
        self.knots = torch.arange(KNOTS, dtype=torch.float32, device=device)
        self.low, self.spacing = self.knots[0], self.knots[1]
        self.error_table = self.knots.new_zeros(len(targets), KNOTS)

    def _split(self, flat: Tensor) -> list[tuple[Tensor, Tensor]]:
        parts = flat.split([torch.Size(shape).numel() for shape in self.shapes])
        views = [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]
        return list(zip(views[::2], views[1::2], strict=True))

    def _activations(self, scores: Tensor) -> list[Tensor]:
        """Return the input of each layer, followed by the (scores, groups) predictions."""
        values = [scores[:, None]]
        for matrix, bias in self.layers[:-1]:
            values.append(torch.addmm(bias, values[-1], matrix).relu_())
        matrix, bias = self.layers[-1]
        return [*values, torch.addmm(bias, values[-1], matrix).sigmoid_()]

    def _backward(self, grid: Tensor, mass: Tensor) -> None:
        """Compute the error's gradient. `mass` is the (knots, groups) total weight of the pairs."""
        *inputs, predictions = self._activations(grid)
        delta = (
            2 * (mass.sum(1, keepdim=True) * predictions - mass) * predictions * (1 - predictions)
        )
        for depth in reversed(range(len(inputs))):
            matrix_gradient, bias_gradient = self.layer_gradients[depth]
            torch.mm(inputs[depth].T, delta, out=matrix_gradient)
            torch.sum(delta, 0, out=bias_gradient)
            if depth:
                delta = (delta @ self.layers[depth][0].T).mul_(inputs[depth].sign())

    def _step(self) -> None:
        """Take an Adam step without momentum, whose lag would make the scores oscillate."""
        self.steps += 1
        self.square.lerp_(self.gradient.square(), 1 - _BETA2)
        step_size = self.lr * (1 - _BETA2**self.steps) ** 0.5
        self.weights.addcdiv_(self.gradient, self.square.sqrt().add_(_EPSILON), value=-step_size)

    @torch.no_grad()
    def learn(self, scores: Tensor, groups: Tensor, weights: Tensor, steps: int) -> None:
        """Fit the grid to `scores`, train on the weighted error, and tabulate it at the knots."""
        self.low, high = scores.aminmax()
        self.spacing = ((high - self.low) / (KNOTS - 1)).clamp_min(1e-4)
        grid = self.low + self.spacing * self.knots - scores.mean()
        positions = (scores - self.low) / self.spacing
        interpolation = (positions - self.knots[:, None]).abs_().neg_().add_(1).relu_()
        mass = interpolation @ (self.targets.index_select(0, groups) * weights[:, None])
        for _ in range(steps):
            self._backward(grid, mass)
            self._step()
        self.error_table = (self._activations(grid)[-1] - self.targets[:, None]).square().sum(2)

    @torch.no_grad()
    def errors(self, scores: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
        """Return each pair's error and its derivative by score, extrapolating beyond the grid."""
        positions = (scores - self.low) / self.spacing
        # Clamped as integers, so that a diverged model's NaN is still a valid index.
        left = positions.long().clamp_(0, KNOTS - 2)
        cells = left.add(groups, alpha=KNOTS)
        start = self.error_table.take(cells)
        rise = self.error_table.take(cells + 1) - start
        return start.addcmul_(rise, positions - left), rise / self.spacing

    def state_dict(self) -> StateDict:
        """Return the weights and Adam's state. The error table is omitted: `learn` rebuilds it."""
        return {"weights": self.weights, "square": self.square, "steps": self.steps}

    def load_state_dict(self, state: StateDict) -> None:
        """Restore the state returned by `state_dict`."""
        self.weights.copy_(state["weights"])
        self.square.copy_(state["square"])
        self.steps = state["steps"]
