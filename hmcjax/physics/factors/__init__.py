"""What multiplies the spins' coherence. Fits, predictions, simulations and plans all use this list.

    signal = offset + amplitude · ∏ factors · ∏ M over the spins

A new effect is one file with a `Factor`, and one line here.
"""

from hmcjax.physics.factors.distant_bath import DistantDips
from hmcjax.physics.factors.envelope import Envelope
from hmcjax.physics.factors.factor import Factor
from hmcjax.physics.factors.nitrogen import Nitrogen14, Nitrogen15

FACTORS: list[type[Factor]] = [
    Envelope,
    DistantDips,
    Nitrogen14,
    Nitrogen15,
]
