"""The topology of a network without lines, for which PyPSA takes 20 ms a bus."""

from __future__ import annotations

import pypsa
import scipy.sparse as sp


def add_lone_buses(n: pypsa.Network) -> None:
    """Do what `n.determine_network_topology()` would: each bus is a sub-network, and its slack."""
    buses, generators = n.c.buses.static, n.c.generators.static
    names = [str(k) for k in range(len(buses))]
    ranked = generators.iloc[(generators["control"] != "Slack").argsort(kind="stable")]
    is_slack = ~ranked["bus"].duplicated()
    slack = {bus: name for name, bus in ranked["bus"][is_slack].items()}
    generators.loc[generators["control"] == "Slack", "control"] = "PV"
    generators.loc[ranked.index[is_slack], "control"] = "Slack"
    buses.loc[:, "sub_network"], buses.loc[:, "control"] = names, "Slack"
    buses.loc[:, "generator"] = [slack.get(bus, "") for bus in buses.index]

    n.add("SubNetwork", names, carrier=list(buses["carrier"]), slack_bus=list(buses.index))
    areas = [pypsa.SubNetwork(n, name) for name in names]
    for k, area in enumerate(areas):
        area.slack_bus, area.slack_generator = buses.index[k], slack.get(buses.index[k])
        area.pvs = area.pqs = area.pvpqs = buses.index[:0]
        area.buses_o, area.C = buses.index[k : k + 1], sp.dok_matrix((0, 0))
    n.c.sub_networks.static["obj"] = areas
