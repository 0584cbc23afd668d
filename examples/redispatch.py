"""A day of German redispatch: from a copper-plate market to a grid that is N-1 secure.

PyPSA downloads the SciGRID-DE network. Pass a file name to use a copy of your own.
"""

import sys

import pypsa

import pypsa_timedec  # noqa: F401

n = pypsa.Network(sys.argv[1]) if len(sys.argv) > 1 else pypsa.examples.scigrid_de()

# The market knows no grid: all units and loads are at one bus.
market = n.copy()
market.remove("Line", market.lines.index)
market.remove("Transformer", market.transformers.index)
market.remove("Bus", market.buses.index)
market.add("Bus", "DE")
for table in (market.generators, market.storage_units, market.loads):
    table["bus"] = "DE"
market.optimize(include_objective_constant=False, log_to_console=False)

# No dispatch of this grid survives every outage, so overloads have a price.
n.optimize_timedec(market_dispatch=market, redispatch_cost=5.0, overload_cost=1000)

print(n.timedec)
moves = n.timedec.redispatch["Generator"].sum()
print(moves.groupby(n.generators.carrier).sum().sort_values().round().rename("net MWh"))
n.timedec.plot_redispatch().figure.savefig("redispatch.png", dpi=150)
