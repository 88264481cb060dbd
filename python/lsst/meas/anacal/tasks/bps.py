"""A BPS site that runs on one machine and touches no network."""

from __future__ import annotations

from typing import Any

from lsst.ctrl.bps.parsl.configuration import get_bps_config_value
from lsst.ctrl.bps.parsl.sites import Local
from parsl.executors import HighThroughputExecutor
from parsl.providers import LocalProvider

LOOPBACK = "127.0.0.1"


class Loopback(Local):
    """Parsl's local site, without its probing of public hosts or its listening on every interface."""

    def get_address(self) -> str:
        """Give the address that workers and the monitor use."""
        return LOOPBACK

    def get_executors(self) -> list[Any]:
        """Make the one executor, with ``site.<name>.cores`` workers."""
        cores = get_bps_config_value(self.site, "cores", int, required=True)
        return [
            HighThroughputExecutor(
                "local", address=LOOPBACK, provider=LocalProvider(), max_workers_per_node=cores
            )
        ]
