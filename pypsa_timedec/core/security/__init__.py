"""Outage factors, and the search for violated post-outage limits."""

from pypsa_timedec.core.security.corrective import Corrective, Moves, Pairs
from pypsa_timedec.core.security.monitored import Excesses, MonitoredFlows
from pypsa_timedec.core.security.outages import BLOCK, BranchOutages, rounded
from pypsa_timedec.core.security.overloads import STATES_PER_PASS, OverloadSearch
from pypsa_timedec.core.security.preventive import Preventive
from pypsa_timedec.core.security.topology import Topology
from pypsa_timedec.core.security.units import Affine, FailingUnits, Headroom, Ports, Reserves

__all__ = [
    "BLOCK",
    "STATES_PER_PASS",
    "Affine",
    "BranchOutages",
    "Corrective",
    "Excesses",
    "FailingUnits",
    "Headroom",
    "MonitoredFlows",
    "Moves",
    "OverloadSearch",
    "Pairs",
    "Ports",
    "Preventive",
    "Reserves",
    "Topology",
    "rounded",
]
