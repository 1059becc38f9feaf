"""One routing that a router can take: for a series, in whole parts, close to the last one.

See docs/deploying.md.
"""

from torchnum.deploy.quantization import quantize
from torchnum.deploy.rerouting import LimitError, reroute
from torchnum.deploy.result import Deployment
from torchnum.deploy.robustness import robust

__all__ = ["Deployment", "LimitError", "quantize", "reroute", "robust"]
