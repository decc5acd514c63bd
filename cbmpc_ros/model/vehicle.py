"""The config keys of a vehicle."""

from typing import Literal

from pydantic import Field

from cbmpc_ros.model.section import Section


class Vehicle(Section):
    stack: Literal["mavlink", "mavros", "px4", "ros"] = Field(
        "ros", description="The link to the autopilot"
    )
