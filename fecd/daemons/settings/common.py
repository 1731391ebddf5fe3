"""Every daemon has these settings, and checks them in this way."""

from collections.abc import Iterator
from typing import Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    model_validator,
)

from fecd.daemons.keys import Keys
from fecd.daemons.settings.values import (
    Local,
)
from fecd.errors import UsageError
from fecd.net.address import UDP_SCHEME, Address, UnknownHost
from fecd.net.udp_url import UdpUrl


class DaemonSettings(BaseModel):
    """Every daemon has these settings."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    metrics: Local | None = None
    expose_file_names: bool = False
    json_lines: bool = Field(False, validation_alias="fecd_json")
    interface: str | None = None
    no_udp_checksum: bool = False

    @property
    def runs_until_stopped(self) -> bool:
        return True

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.expose_file_names and self.metrics is None:
            raise UsageError("--expose-file-names needs --metrics, whose status has the names")
        self.check_together()
        return self

    def check_together(self) -> None:
        """Refuses settings that do not go with each other."""

    def read_keys(self) -> Keys:
        return Keys()

    def unknown_hosts(self) -> Iterator[tuple[str, str]]:
        """Yields each setting that names a host without an address, and that name."""
        for setting, value in self:
            for each in value if isinstance(value, list) else [value]:
                if name := _unknown_host(setting, each):
                    yield setting, name

    def awaited_host(self) -> str | None:
        """Returns an unresolved name that a daemon must wait for. One destination is enough."""
        to = getattr(self, "to", None)
        has_one = isinstance(to, list) and any(
            not isinstance(each, Address) or each.host for each in to
        )
        unknown = self.unknown_hosts()
        return next((name for setting, name in unknown if not (setting == "to" and has_one)), None)


def _unknown_host(setting: str, value: object) -> str | None:
    if isinstance(value, Address):
        return None if value.host else value.hostname
    parse = {"sources": UdpUrl.parse_source, "out": UdpUrl.parse_output}.get(setting)
    if parse is not None and str(value).startswith(UDP_SCHEME):
        try:
            parse(str(value))
        except UnknownHost as error:
            return error.address.hostname
    return None
