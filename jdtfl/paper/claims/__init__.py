"""The checkable claims of the paper's Section VI, in its order and in our words."""

from jdtfl.paper.claims import accuracy, cost, power
from jdtfl.paper.verdicts import Claim

CLAIMS = [
    value
    for module in (power, accuracy, cost)
    for value in vars(module).values()
    if isinstance(value, Claim)
]
