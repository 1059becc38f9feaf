"""The names that columns and attributes go by, as `parse_heading` reduces them."""

from itertools import product

# In each list an earlier name wins over a later one. "" is a heading that is only a unit.
CAPACITY = (
    *("capacity", "linkspeedraw", "cap", "bandwidth", "bw", "linkcapacity", "capacities"),
    *map("".join, product(("total", "aggregate"), ("capacity", "bandwidth", "bw"))),
    *("linkbandwidth", "speed", "linkspeed", "rate", "linkrate", "bitrate", ""),
)
_PROTOCOLS = ("igp", "ospf", "isis", "routing", "te", "admin")
_COSTS = ("weight", "weights", "metric", "metrics", "cost", "costs")
LENGTH = (
    *("weight", "weights"),
    *map("".join, product(_PROTOCOLS, _COSTS)),
    *("igp", "ospf", "isis", "metric", "metrics"),
    *map("".join, product(("link", "edge", "interface"), _COSTS)),
    *("length", "lengths", "linklength", "edgelength", "cost", "costs", "wt", "w"),
)
DISTANCE = ("distance", "km", "distancekm", "latency", "latencyms", "delay", "delayms")
"""Routing goes by these only when it is asked to."""
DELAY = tuple(
    map("".join, product(("", "link", "propagation"), ("delay", "latency"), ("", "ms", "us", "s")))
)
PRICE = (
    *("price", "prices", "unitprice", "linkprice", "upgradeprice", "priceper", "priceperunit"),
    *("upgradecost", "upgradecostper", "unitcost", "costper", "costperunit"),
)
CIRCUIT = ("circuit", "circuitname", "circuitid", "name", "linkname", "linkid", "label", "id")
DEMAND = (
    *("demand", "demands", "demandvalue", "traffic", "volume", "bandwidth", "bw", "rate"),
    *("maxrate", "bitrate", "flowrate", "datarate", "load", "offeredload", "offeredtraffic"),
    *("trafficdemand", "trafficvolume", "amount", "value", "size", "throughput", ""),
)
WEIGHT = ("weight", "weights", "w", "priority")
ALPHA = ("alpha", "α")
MINIMUM = (
    *("minimum", "min", "guarantee", "cir", "guaranteed", "minrate", "minimumrate"),
    *("guaranteedrate", "minbandwidth", "minimumbandwidth", "guaranteedbandwidth", "mindemand"),
)
TIER = ("tier",)
NAME = ("name", "session", "sessionname", "label", "flow", "sessionid", "flowid", "demandid", "id")
PATH = ("path", "route", "explicitpath")
VIA_CIRCUITS = ("circuits", "circuit", "viacircuits", "viacircuit")
MAX_HOPS = ("maxhops", "hoplimit", "maximumhops")
UNIT = ("unit", "units", "uom")
NODE = ("id", "nodeid", "name", "node", "nodename", "router", "device", "hostname", "site", "label")
NODE_DETAILS = frozenset(
    ("name", "label", "city", "role", "type", "x", "y", "lon", "long", "lng", "lat")
) | {"longitude", "latitude"}
TIME = ("time", "timestamp", "datetime", "snapshot", "timestep", "timeslot", "epoch", "ts")
CALENDAR = (
    *("t", "year", "quarter", "month", "week", "day", "weekday", "hour", "minute", "second"),
    *("slot", "step", "tick", "bin", "sample", "when", "scenario"),
    *("matrix", "matrixid", "tm", "tmid"),
)
