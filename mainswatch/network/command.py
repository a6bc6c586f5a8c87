"""The options of `mainswatch network`. Heavy imports wait until it runs."""

from __future__ import annotations

import mainswatch
from mainswatch.options import AsJson, Net
from mainswatch.progress import while_showing
from mainswatch.terminal import answer, show

EXAMPLES = "Example: mainswatch network Net3 --json"


def network(net: Net, as_json: AsJson = False) -> None:
    """Open a model and count its parts."""
    answer(while_showing("Reading", lambda: mainswatch.summarise_network(net)), as_json, _show)


def _show(summary: mainswatch.NetworkSummary) -> None:
    show(summary.name, style="bold")
    for kind in ("nodes", "junctions", "reservoirs", "tanks", "links", "pipes", "pumps", "valves"):
        label = kind if kind in ("nodes", "links") else f"  {kind}"
        show(f"{label:<14}{getattr(summary, kind):>8,}")
