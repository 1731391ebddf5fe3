"""This module has the settings of `fecd proxy`, and of the link that it imitates."""

import math
import shlex
from typing import Annotated

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    model_validator,
)

from fecd.daemons.settings.common import DaemonSettings
from fecd.daemons.settings.values import (
    Count,
    Destinations,
    Duration,
    Local,
    Rate,
    Seconds,
    Share,
    Ttl,
    read_gemodel,
)
from fecd.errors import UsageError
from fecd.net.address import Address
from fecd.net.sockets import comes_back


class LinkSettings(BaseModel):
    """These settings say what the proxy does to packets."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    loss: Share = 0.0
    loss_burst: float | None = Field(None, ge=1, allow_inf_nan=False)
    gemodel: Annotated[tuple[float, ...], PlainValidator(read_gemodel)] | None = None
    ber: Share = 0.0
    burst: float = Field(4.0, ge=1, allow_inf_nan=False)
    burst_density: Share = 1.0
    fading: float = Field(0.0, ge=0, allow_inf_nan=False)
    delay: Duration = 0.0
    jitter: Duration = 0.0
    reorder: Share = 0.0
    duplicate: Share = 0.0
    rate: Rate = math.inf
    queue: Duration = 0.1


class ScheduleStep(LinkSettings):
    """A step of a schedule reads `30s loss=2% ber=1e-4`. What it leaves out is as the flags say."""

    duration: Annotated[Seconds, Field(ge=0.01)]

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: object) -> object:
        if not isinstance(value, str):
            return value
        duration, *words = shlex.split(value) or [""]
        if not all("=" in word for word in words):
            raise UsageError(f"cannot read {value.strip()!r}; write a step like '30s loss=2%'")
        pairs = (word.split("=", 1) for word in words)
        return {"duration": duration} | {key.replace("-", "_"): text for key, text in pairs}


def _steps(value: object) -> object:
    return [step for step in value.split(";") if step.strip()] if isinstance(value, str) else value


class ProxySettings(LinkSettings, DaemonSettings):
    """These are the settings of `fecd proxy`."""

    listen: Local
    to: Destinations
    ttl: Ttl | None = None
    seed: Count | None = Field(None, ge=0)
    schedule: Annotated[list[ScheduleStep], BeforeValidator(_steps)] = Field([])

    def check_together(self) -> None:
        if self.gemodel and (self.loss or self.loss_burst):
            raise UsageError("--gemodel replaces --loss and --loss-burst; give one or the other")
        for to in self.to:
            self.check_destination(to)

    def check_destination(self, to: Address) -> None:
        """Refuses an address that is wrong whether it was given or a name has come to mean it."""
        if comes_back(to, self.listen):
            raise UsageError(f"--to {to} would send the proxy its own packets")
