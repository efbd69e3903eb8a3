"""The stand-in refuses and counts what CUDA does, or the other tests here would prove nothing."""

import pytest
import torch

from tests.gpu.standin import standing_in


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: x + x.to("cuda:1"),
        lambda x: torch.cat([x, torch.ones(3)]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.ones(3).mul_(x),
        lambda x: x.numpy(),
        lambda x: x.to("cuda:2"),
    ],
)
def test_mixing_is_refused(mistake):
    with standing_in(10**9, 10**9), pytest.raises((RuntimeError, TypeError)):
        mistake(torch.ones(3, device="cuda"))


@pytest.mark.parametrize(
    ("action", "waits"),
    [
        (lambda x: (x * 2 + torch.tensor(1.0)).sum(), 0),
        (lambda x: torch.ones(3).pin_memory().to("cuda", non_blocking=True), 0),
        (lambda x: torch.ones(3).to("cuda", non_blocking=True), 1),
        (lambda x: torch.tensor([1.0], device="cuda"), 1),
        (lambda x: x.tolist(), 1),
        (lambda x: bool(x.sum() > 0), 1),
        (lambda x: x[x > 0], 1),
    ],
)
def test_waits_are_counted(card, action, waits):
    action(torch.ones(3, device="cuda"))
    assert card.waits.total() == waits


def test_products_can_be_rounded_as_by_tf32(card):
    x, one = torch.full((1, 1), 1 + 2**-12, device="cuda"), torch.ones(1, 1, device="cuda")
    assert float(x @ one) > 1
    card.tf32 = True
    assert float(x @ one) == 1
