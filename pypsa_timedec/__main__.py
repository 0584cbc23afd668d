"""Solve a week of the IEEE 118-bus system with storage, secure against every branch outage."""

import logging
import warnings

from pypsa_timedec import audit_contingencies, examples, optimize_timedec


def main() -> None:
    logging.basicConfig(level=logging.WARNING)
    warnings.filterwarnings("ignore", category=FutureWarning, module="pypsa")
    n = examples.ieee118_solar()
    optimize_timedec(n, horizon="1D")
    print(n.timedec)  # type: ignore[attr-defined]
    print(f"  {'audit':<13}worst post-outage loading {audit_contingencies(n)['loading'].max():.4%}")


if __name__ == "__main__":
    main()
