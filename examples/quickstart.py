"""Solve a secure week with storage, look at the report, and save its plots to the current folder.

Run from docs/img, this renews the manual's pictures.
"""

import pypsa_timedec

n = pypsa_timedec.examples.ieee118_solar()
status, condition = n.optimize_timedec(horizon="1D")

print(n.timedec)
print(n.timedec.binding_contingencies.head())
print(pypsa_timedec.audit_contingencies(n, top=3))
for name in ("convergence", "dispatch", "contingencies"):
    getattr(n.timedec, f"plot_{name}")().figure.savefig(f"{name}.png", dpi=110)
