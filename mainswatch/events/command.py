"""The options of `mainswatch events`. Heavy imports wait until it runs."""

from pathlib import Path
from typing import Annotated

import mainswatch
from mainswatch.options import AsJson, Net, Seed, option
from mainswatch.progress import with_progress
from mainswatch.terminal import print_json, show

EXAMPLES = """\b
Example:
  mainswatch events Net3 --rate 1000 --threshold 10 --starts 0h,6h --horizon 24h --out events.csv
"""

Rate = Annotated[float | None, option("MG_PER_MIN", "The mass injected. Default: 479167.")]
Threshold = Annotated[float | None, option("MG_PER_L", "A sensor detects more. Default: 0.3.")]
Starts = Annotated[str | None, option("TIMES", "When events start. Default: 0h,6h,12h,18h.")]
Horizon = Annotated[str | None, option("TIME", "How long each is followed. Default: 24h.")]
Injection = Annotated[str | None, option("TIME", "How long each injects. Default: the horizon.")]
Sources = Annotated[str | None, option("IDS", "a,b,c or a file. Default: every node.")]
Sample = Annotated[int | None, option("N", "Use this many of the sources, at random.")]
Impact = Annotated[str | None, option("NAME", "time (default), volume, mass or length.")]
EngineName = Annotated[str | None, option("NAME", "kernel (default) or epanet.")]


def events(
    net: Net,
    out: Annotated[Path, option("FILE.csv", "The table to write: Scenario,Sensor,Impact.")],
    rate: Rate = None,
    threshold: Threshold = None,
    starts: Starts = None,
    horizon: Horizon = None,
    injection: Injection = None,
    sources: Sources = None,
    sample: Sample = None,
    impact: Impact = None,
    engine: EngineName = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Trace contamination events, and write which nodes detect them."""
    arguments = {name: value for name, value in locals().items() if name != "as_json"}
    run = with_progress("Tracing events", lambda: mainswatch.simulate_events, arguments)
    if as_json:
        print_json(run)
        return
    result = run()
    show(f"Events: {result.events:,}, of which {result.undetected:,} are detected nowhere.")
    show(
        f"Detections: {result.detections:,}, with {result.impact} as the impact, in {result.unit}."
    )
    show(f"Written: {result.out}")
