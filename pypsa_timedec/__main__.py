"""Solve a week of the IEEE 118-bus system, secure against every branch outage."""

from pypsa_timedec import audit_contingencies, examples, optimize_timedec


def main() -> None:
    n = examples.ieee118()
    optimize_timedec(n)
    print(n.timedec)
    print(f"  {'audit':<13}worst post-outage loading {audit_contingencies(n)['loading'].max():.4%}")


if __name__ == "__main__":
    main()
