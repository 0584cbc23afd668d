"""The interior-point method's parameters, in units of a typical load and a typical price."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The starting point. Too close to a bound, steps are short; too far, accuracy is lost.
    #: Its distance from the bounds: the minimum, and as a share of the largest move that the rows
    #: require.
    min_distance: float = 3.0
    distance_share: float = 0.3
    #: A storage level accumulates, so its distance is multiplied by this share of the snapshots.
    level_share: float = 0.25
    #: The initial dual `z` of a bound. Too large costs a step or two, and too small costs dozens.
    first_dual: float = 30.0

    # The central path.
    #: The barrier weight of a ramp limit. With a weight of 1, a few ramps would block every step,
    #: being outweighed by the barriers of all the units that could replace them.
    ramp_weight: float = 30.0
    #: A capacity's barrier weight per snapshot, since it opposes the barriers of all snapshots.
    capacity_weight: float = 0.1
    #: Barriers push a variable without cost or limit ever further out, which costs accuracy. A cost
    #: proportional to `mu` holds it at about this distance, as in IPOPT.
    drift: float = 1e3
    #: A similar penalty holds simultaneous charging and discharging to about this amount. The
    #: penalty is capped, so that it only breaks ties.
    simultaneous_amount: float = 1e-4
    max_simultaneous_penalty: float = 1e-3

    # A step.
    #: The share of the way to the nearest bound that a step goes; the second for a long step.
    to_boundary: tuple[float, float] = 0.92, 0.99
    long_step: float = 0.9
    #: The range of the centring parameter sigma: the target as a share of the current `mu`.
    centring: tuple[float, float] = 0.01, 0.2
    #: The number of Gondzio's correctors. One is added for each doubling of a factorisation's work
    #: per variable beyond `cheap_factorisation`.
    correctors: int = 3
    cheap_factorisation: float = 3000.0
    refinements: int = 4

    # Regularisation.
    #: Each variable has at least the curvature of a barrier this many times its value away.
    proximal_distance: float = 100.0
    #: The range of the primal regularisation. It rises after an inexact direction, and falls again.
    regularisation: tuple[float, float] = 1e-11, 1e-6
    #: The dual regularisation: each row's diagonal grows by this amount and this share of itself.
    delta: tuple[float, float] = 1e-12, 1e-15

    # Screening of the rows that are left out at first.
    #: They are screened whenever `mu` has fallen by this factor, or by the second if rows were
    #: added last time. Adding a row that is already far violated makes the next steps short.
    screening_interval: tuple[float, float] = 3.0, 1.5
    #: After this share of a time limit, every step is screened, so that a dispatch is available.
    screen_always_after: float = 0.5
    #: The ordering is recomputed once new rows have increased the work by this factor.
    reorder: float = 1.2

    # Warm starts.
    #: The iterate that is kept for a changed problem is the first within this gap.
    kept_gap: float = 3e-2
    #: A changed problem starts with this many times that iterate's `mu`.
    warm_mu: float = 10.0
    #: It is then mixed with this share of a cold start, as by Skajaa, Andersen and Ye (2013).
    cold_share: float = 0.02
    #: A barrier of this share of `mu` pushes a capacity off its bounds: in the same problem, and in
    #: a changed one. All that the capacity bounds moves with it, which jams a late iterate.
    capacity_push: tuple[float, float] = 1e-15, 1e-3

    # Termination.
    #: The method aims at this share of the gap tolerance, which makes the prices more accurate.
    #: A tolerance from the second value on asks for speed instead.
    margin: float = 1e-2
    loose_gap: float = 1e-4
    #: The steps without progress after which it stops: outside, within and well within tolerance.
    patience: tuple[int, int, int] = 30, 10, 3
    max_steps: int = 500
    #: A bound counts as binding if its `z` is this many times its slack. Each value is tried.
    binding: tuple[float, ...] = 1e2, 1e6
    projections: int = 6
    #: Capacities grow by this share of the gap tolerance, so that any solver finds them sufficient.
    padding: float = 2e-2


#: The first attempt, and the retry after a stall, which starts further inside with shorter steps.
FAST = Tuning()
SAFE = Tuning(
    min_distance=300.0, distance_share=10.0, first_dual=3.0, drift=1e4,
    max_simultaneous_penalty=0.0, to_boundary=(0.8, 0.9),
    centring=(0.1, 0.5), regularisation=(1e-9, 1e-6), delta=(1e-10, 1e-13), patience=(50, 15, 5),
)  # fmt: skip
