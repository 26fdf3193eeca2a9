"""The public interface between the tuner and a link, on which other packages build drivers.

A driver connects, and reads and writes named points in engineering units. It tries once and raises
a typed error. The engine handles retries and PID forms.
"""

from relaytune.driver.base import (
    Busy,
    DeviceReset,
    Driver,
    DriverConfig,
    DriverError,
    LinkError,
    Point,
    Reading,
    Refused,
)
from relaytune.driver.blocking import BlockingDriver
from relaytune.driver.names import addresses, real_port
from relaytune.driver.numbers import as_stored, tidy
from relaytune.driver.tree import Node, Tree
from relaytune.driver.urls import host_and_port, split_url
from relaytune.schema import Delay, Duration, FilePath, Number, Whole, is_stored

__all__ = [
    "BlockingDriver",
    "Busy",
    "Delay",
    "DeviceReset",
    "Driver",
    "DriverConfig",
    "DriverError",
    "Duration",
    "FilePath",
    "LinkError",
    "Node",
    "Number",
    "Point",
    "Reading",
    "Refused",
    "Tree",
    "Whole",
    "addresses",
    "as_stored",
    "host_and_port",
    "is_stored",
    "real_port",
    "split_url",
    "tidy",
]
