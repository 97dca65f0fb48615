"""Lets the checkout's `trn_nav` package import the messages that `make` generated into the environment.

`make` puts this file in site-packages, with a .pth file that imports it at start-up.
"""

import os
import sys
from importlib.machinery import ModuleSpec, PathFinder

GENERATED = os.path.join(sys.prefix, "ros", "install", "python")


class GeneratedFinder:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name == "tf2_msgs":
            return PathFinder.find_spec(name, [GENERATED])
        if name in ("trn_nav.msg", "trn_nav.srv") or name.startswith("trn_nav.trn_nav_s__"):
            return PathFinder.find_spec(name, [os.path.join(GENERATED, "trn_nav")])
        return None


sys.meta_path.insert(0, GeneratedFinder)
