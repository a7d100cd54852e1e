"""The paper's case study: engine-based cruise control."""

from mfcjax.cruise.profile import SpeedProfile, read_profile
from mfcjax.cruise.scenarios import acceleration, cycle, deceleration, following, overtaking, set_point
from mfcjax.cruise.vehicle import Vehicle, VehicleModel

__all__ = [
    "SpeedProfile",
    "Vehicle",
    "VehicleModel",
    "acceleration",
    "cycle",
    "deceleration",
    "following",
    "overtaking",
    "read_profile",
    "set_point",
]
