"""The interior-point method's constants, in typical loads and typical prices."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The start. One that is too near a bound crawls, and one that is too far loses digits.
    #: Its distance from the bounds: the least, and as a share of the largest move that rows need.
    least_distance: float = 3.0
    distance_share: float = 0.3
    #: A store's level starts further inside by this share of the snapshots, over which it adds up.
    level_share: float = 0.25
    #: The first `z`.
    first_dual: float = 3.0

    # The central path.
    #: A few ramps would block every step against the barriers of all that can take their place.
    ramp_weight: float = 30.0
    #: A capacity's barrier stands against those of all snapshots, so it counts this much for each.
    capacity_weight: float = 0.1
    #: Barriers drive what is free and unlimited ever further out, where it costs the rest their
    #: digits. A cost that fades with `mu` holds it at about this distance, as in IPOPT.
    drift: float = 1e3
    #: Likewise a store charges and discharges at once by about this much, if that is free. The
    #: cost is never more than the second, so that it only breaks ties.
    waste: float = 1e-4
    most_cost_of_waste: float = 1e-4
    #: Within this gap, if the error is so many times the complementarity, the amount may be this.
    #: The last projection still clears that much.
    easing: tuple[float, float, float] = 1e-4, 3.0, 5e-3

    # A step.
    #: It goes this share of the way to the nearest bound; the second if it is long.
    to_boundary: tuple[float, float] = 0.92, 0.99
    long_step: float = 0.9
    #: The least and the most of `mu` that it aims to leave: Wright's sigma.
    centring: tuple[float, float] = 0.01, 0.2
    #: Gondzio's correctors, and one more for each doubling of a factorisation's work per variable.
    correctors: int = 3
    cheap_factorisation: float = 3000.0
    refinements: int = 4

    # Regularisation.
    #: Each variable is at least as stiff as with a bound this many times its size away.
    reach: float = 100.0
    #: The range of the primal one. It rises for an inexact direction, and falls as fast.
    regularisation: tuple[float, float] = 1e-11, 1e-6
    #: The dual one: each row's diagonal grows by this much, and by this share of itself.
    delta: tuple[float, float] = 1e-12, 1e-15

    # Rows that wait.
    #: They are screened whenever `mu` has fallen by this factor; by the second if rows joined the
    #: last time. One that joins when it is broken by far jams the steps that follow.
    screening_interval: tuple[float, float] = 3.0, 1.5
    #: And in every step once this share of a time limit is spent, to have a dispatch at hand.
    hurry: float = 0.5
    #: The nodes are ordered afresh once new rows have multiplied the work by this.
    reorder: float = 1.2

    # The end.
    #: It aims at this share of the gap tolerance: the last digits sharpen the prices.
    margin: float = 1e-2
    #: It ends after so many steps without progress: beyond the tolerances, within, well within.
    patience: tuple[int, int, int] = 30, 10, 3
    most_steps: int = 500
    #: A bound clearly binds if its `z` is this many times its slack: in a bold try, and another.
    binding: tuple[float, ...] = 1e2, 1e6
    projections: int = 6
    #: Capacities grow by this share of the gap tolerance, so that any solver finds them enough.
    padding: float = 2e-2


#: The first attempt, and the one after a stall: further inside, and with shorter, steadier steps.
FAST = Tuning()
SAFE = Tuning(
    least_distance=300.0, distance_share=10.0, drift=1e4, most_cost_of_waste=0.0,
    to_boundary=(0.8, 0.9),
    centring=(0.1, 0.5), regularisation=(1e-9, 1e-6), delta=(1e-10, 1e-13), patience=(50, 15, 5),
)  # fmt: skip
