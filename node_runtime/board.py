"""What the firmware needs of a board. A virtual board is one more subclass."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from socket import socket

    from node_runtime.storage import Storage


class Board:
    """A clock, a sensor, two radios and flash."""

    storage: "Storage"

    def clock_ms(self) -> int:
        """Time since the Unix epoch, whichever epoch the port itself counts from."""
        raise NotImplementedError

    def set_clock_ms(self, time_ms: int) -> None:
        raise NotImplementedError

    def uptime_ms(self) -> int:
        """A counter for deadlines, which setting the clock does not move."""
        raise NotImplementedError

    def read_sensor(self) -> int:
        """One sample, in the unit of the device's threshold. Raises OSError if the probe fails."""
        raise NotImplementedError

    def battery_mv(self) -> int:
        raise NotImplementedError

    def connect(self, host: str, port: int, timeout_ms: int) -> "socket":
        """Bring up the long-range radio and open a TCP connection, or raise OSError."""
        raise NotImplementedError

    def broadcast(self, packet: bytes) -> None:
        """Send to whatever is in reach of the short-range link."""
        raise NotImplementedError

    def send(self, peer: bytes, packet: bytes) -> bool:
        """Send to one peer on the short-range link. True if its radio took the packet."""
        raise NotImplementedError

    def listen(self) -> "list[tuple[bytes, bytes]]":
        """Each (peer, packet) heard on the short-range link since the last call."""
        raise NotImplementedError
