"""Tiny random networks that combine the oddities of real data."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pypsa


class Draw:
    """Three buses in a ring. `parts` holds attributes by component and name; names start alike."""

    def __init__(self, seed, hours, committable):
        self.rng = rng = np.random.default_rng(seed)
        self.seed, self.tag, self.hours, self.parts = seed, f"{seed}:", hours, defaultdict(dict)
        self.mw, self.price = self.pick(1, 1, 1, 0.01, 100), self.pick(1, 1, 1, 1e-3, 1e3)
        self.expands = self.chance(0.4)
        self.buses = [self.add("Bus", name) for name in "abc"]
        self.grid()
        for k in range(rng.integers(1, 4)):
            self.plant(f"plant {k}", committable and (k == 0 or self.chance(0.6)))
        for add in (self.wind, self.sun, self.battery, self.hydrogen, self.budget):
            if self.chance(0.5):
                add()
        if self.chance(0.9):
            self.last_resorts()

    def chance(self, share):
        return self.rng.random() < share

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def add(self, component, name, **attributes):
        self.parts[component][self.tag + name] = attributes
        return self.tag + name

    def profile(self, low=0.0):
        """Shares, of which some are zero and some are traces."""
        shares, kind = self.rng.uniform(low, 1, self.hours), self.rng.random(self.hours)
        traces = 10 ** self.rng.uniform(-17, -3, self.hours)
        return np.select([kind < 0.15, kind < 0.35], [0.0, traces], shares)

    def unused(self):
        return self.pick(np.inf, 1e4 * self.mw, 10 ** self.rng.uniform(7, 12))

    def size(self, typical, nominal="p_nom", share=0.5):
        size = self.rng.uniform(0.5, 1.5) * typical * self.mw
        if not (self.expands and self.chance(share)):
            return {nominal: size * self.pick(*[1] * 12, 0, 1e-6)}
        return {
            f"{nominal}_extendable": True,
            f"{nominal}_min": self.pick(0, 0, size / 3),
            f"{nominal}_max": self.pick(size, self.unused(), self.unused()),
            "capital_cost": self.rng.uniform(1, 12) * self.hours * self.price,
        }

    def grid(self):
        for k, bus in enumerate(self.buses):
            ends = {"bus0": bus, "bus1": self.buses[(k + 1) % 3]}
            size = self.size(70, "s_nom", 0.3) if self.chance(0.85) else {"s_nom": 1e9}
            self.add("Line", f"line {k}", **ends, x=10 ** self.rng.uniform(-5, -2), **size)
            shape = self.profile() if self.chance(0.3) else self.rng.uniform(0.3, 1, self.hours)
            self.add("Load", f"load {k}", bus=bus, p_set=shape * self.pick(0, 40, 80) * self.mw)

    def plant(self, name, committable):
        rng, plant = self.rng, self.size(80, share=0.3)
        cost = self.pick(
            20, 20, 20 + 1e-4, -5, rng.uniform(10, 90), rng.uniform(-20, 60, self.hours)
        )
        plant |= {"bus": self.pick(*self.buses), "marginal_cost": cost * self.price}
        plant["p_max_pu"] = self.profile(0.6) if self.chance(0.3) else 1.0
        plant["p_min_pu"] = plant["p_max_pu"] * self.pick(0, 0.5 if committable else 0, 0.3)
        for way in ("up", "down"):
            plant[f"ramp_limit_{way}"] = self.pick(np.nan, np.nan, 1, 0, 0.03, 0.2, 0.4)
        if committable:
            running = self.chance(0.5)
            plant |= {
                "committable": True,
                "min_up_time": self.pick(0, 1, 3, self.hours + 2),
                "min_down_time": self.pick(0, 1, 2, 4),
                "up_time_before": running * self.pick(1, 9),
                "down_time_before": (not running) * self.pick(0, 1, 9),
                "ramp_limit_start_up": self.pick(np.nan, 1, 0.6, 0.2),
                "ramp_limit_shut_down": self.pick(np.nan, 1, 0.6, 0.2),
            }
            for kind in ("start_up", "shut_down", "stand_by"):
                plant[f"{kind}_cost"] = self.pick(0, 1e-3, 200, 2000) * self.mw * self.price
        self.add("Generator", name, carrier=self.add("Carrier", "fuel"), **plant)

    def wind(self):
        cost = self.pick(0, 0.01, 1e-5, -10) * self.price
        attributes = {"p_max_pu": self.profile(), "marginal_cost": cost, **self.size(90)}
        if cost < 0 and "p_nom_max" in attributes:
            attributes["p_nom_max"] = 200 * self.mw
        self.add("Generator", "wind", bus=self.pick(*self.buses), **attributes)

    def sun(self):
        shares = np.sin(np.arange(self.hours) * np.pi / self.pick(2, 3, 4)).clip(0)
        self.add("Generator", "sun", bus=self.pick(*self.buses), p_max_pu=shares, **self.size(90))

    def battery(self):
        self.add(
            "StorageUnit", "battery", bus=self.pick(*self.buses), **self.size(25),
            max_hours=self.pick(0, 1, 4, 4, 1000), efficiency_store=self.pick(1, 0.9, 0.9, 0),
            standing_loss=self.pick(0, 1e-9, 0.02), cyclic_state_of_charge=self.chance(0.5),
            inflow=self.pick(0.0, self.profile() * 20 * self.mw),
            marginal_cost=self.pick(0, 0.01) * self.price,
        )  # fmt: skip

    def hydrogen(self):
        bus = self.add("Bus", "hydrogen")
        size = self.pick(self.size(100, "e_nom"), {"e_nom": self.unused()})
        self.add("Store", "cavern", bus=bus, e_cyclic=self.chance(0.5), **size)
        for name, ends in [("in", (self.buses[0], bus)), ("out", (bus, self.buses[2]))]:
            efficiency = self.pick(1.0, 0.7, 0.7, self.profile(0.5))
            self.add(
                "Link", name, bus0=ends[0], bus1=ends[1], efficiency=efficiency, **self.size(30)
            )

    def budget(self):
        limit = self.pick(0, 30, 60, 1e9) * self.hours * self.mw
        self.add(
            "GlobalConstraint", "budget", type="operational_limit", sense="<=", constant=limit,
            carrier_attribute=self.tag + "fuel",
        )  # fmt: skip

    def last_resorts(self):
        size = self.pick(300 * self.mw, 1e9)
        price = self.pick(200, 3e3, 1e5) * self.price
        for k, bus in enumerate(self.buses):
            self.add("Generator", f"shed {k}", bus=bus, p_nom=size, marginal_cost=price)
            self.add(
                "Generator", f"dump {k}", bus=bus, p_nom=size, p_min_pu=-1, p_max_pu=0,
                marginal_cost=-price / 4,
            )  # fmt: skip


class LongLivedDraw(Draw):
    """Capacities come in modules, and with `maintained`, plants must be taken out of service."""

    def __init__(self, seed, hours, committable, maintained):
        super().__init__(seed, hours, committable)
        rng, mw = self.rng, self.mw
        self.add(
            "Generator", "modular", bus=self.pick(*self.buses), p_nom_extendable=True,
            p_nom_mod=self.pick(7, 25, 60) * mw, p_nom_max=2100 * mw, committable=committable,
            p_min_pu=0.4 * committable, min_up_time=self.pick(0, 3), up_time_before=0,
            start_up_cost=self.pick(0, 50) * mw * self.price, marginal_cost=15 * self.price,
            capital_cost=rng.uniform(1, 12) * hours * self.price,
        )  # fmt: skip
        for component, size in [("StorageUnit", "p_nom"), ("Link", "p_nom"), ("Line", "s_nom")]:
            for part in self.parts[component].values():
                if part.get(f"{size}_extendable") and self.chance(0.6):
                    part[f"{size}_mod"] = self.pick(0.5, 10, 40) * mw
                    part[f"{size}_min"], part[f"{size}_max"] = 0, 400 * mw
        for name, plant in self.parts["Generator"].items():
            if maintained and "plant" in name and "p_nom" in plant:
                plant |= {
                    "maintainable": True,
                    "maintenance_events": self.pick(1, 1, 2),
                    "maintenance_duration": self.pick(1, 3, 7),
                }


def network_of(draws, weights=1.0):
    """Return a network with an island for each draw."""
    n = pypsa.Network(snapshots=range(draws[0].hours))
    for column in n.snapshot_weightings:
        n.snapshot_weightings[column] = weights
    for component in dict.fromkeys(["Carrier", "Bus", *(c for d in draws for c in d.parts)]):
        parts = {name: part for draw in draws for name, part in draw.parts[component].items()}
        defaults, table = n.components[component].defaults["default"], {}
        for attribute in {attribute for part in parts.values() for attribute in part}:
            values = {
                name: part.get(attribute, defaults[attribute]) for name, part in parts.items()
            }
            varies = any(np.ndim(value) for value in values.values())
            table[attribute] = pd.DataFrame(values, n.snapshots) if varies else pd.Series(values)
        if parts:
            n.add(component, list(parts), **table)
    return n


def ring_survives(n):
    """When a line of a ring fails, its flow goes round the other way."""
    m, lines = n.model, n.lines
    for step in (1, 2):
        other = lines.index.to_series().map(lambda s, k=step: f"{s[:-1]}{(int(s[-1]) + k) % 3}")
        failed = m["Line-s"].to_linexpr().sel(name=other.values).assign_coords(name=lines.index)
        for sign in (1, -1):
            for extendable, group in lines.groupby("s_nom_extendable"):
                after = (sign * (m["Line-s"] - failed)).sel(name=group.index)
                limit = m["Line-s_nom"] if extendable else group.s_nom.to_xarray()
                m.add_constraints(after <= limit, name=f"outage {step} {sign} {extendable}")
