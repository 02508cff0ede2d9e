"""`fbljax simulate`."""

from typing import Annotated

import fbljax
from fbljax.analysis.simulation.settings import DEFAULT_BLOCKS, check_settings
from fbljax.cli import options
from fbljax.cli.code import CodeFlags
from fbljax.cli.design import flags
from fbljax.cli.groups import with_groups
from fbljax.cli.terminal import progress, say, writing

EPILOG = """\b
Examples:
  # Check a design, and draw the tail against the bound
  fbljax simulate --m 200 --snr-db 10 --bandwidth 1MHz --arrival 1.536Mbps \\
      --delay 1ms --plot tail.png
  # With no bandwidth, delays are in blocks and rates in bits per channel use
  fbljax simulate --m 200 --snr-db 10 --arrival 1 --rate 2 --delay 20 --json
  # A measured log in its own order, to see what correlation costs
  fbljax simulate --m 200 --arrival 1 --delay 5 --method replay \\
      --trace drive.csv --column SNR --unit db
"""


@with_groups
def simulate(
    *,
    m: flags.M,
    delay: flags.Delay,
    arrival: Annotated[str | None, flags.ARRIVAL] = None,
    packet: options.Packet = None,
    every: options.Every = None,
    poisson: options.Poisson = False,
    bandwidth: options.Bandwidth = None,
    snr_db: flags.SnrDb = None,
    snr: flags.Snr = None,
    eps: flags.Eps = None,
    rate: flags.Rate = None,
    ideal: options.Ideal = False,
    codewords: flags.Codewords = "1",
    channel: options.ChannelFlags,
    coding: CodeFlags,
    theta: Annotated[
        str | None,
        flags.one(
            "Tune power and an optimal eps or rate for this QoS exponent, in 1/bit.", "NUMBER", "--theta"
        ),
    ] = None,
    method: Annotated[
        str, flags.one("auto (the default), plain, importance, or replay of a --trace.", "NAME")
    ] = "auto",
    blocks: Annotated[
        float, flags.one(f"About how many blocks to simulate; {DEFAULT_BLOCKS:,} by default.", "COUNT")
    ] = DEFAULT_BLOCKS,
    seed: Annotated[int, flags.one("The same seed gives the same result; 0 by default.", "INTEGER")] = 0,
    plot: options.Plot = None,
    as_json: flags.Json = False,
) -> None:
    """Simulate the queue, to check a design.

    Draws the fading and the decoding errors, sends lost bits again, and reports how often the delay is
    exceeded, with a 95% interval, beside the bound. Rare violations are found by importance sampling.

    With --doppler or --speed, Rayleigh fading follows Clarke's model. With --trace, the SNR is the trace's
    own mean unless you give one.
    """
    from fbljax.cli.design.request import parse_request
    from fbljax.cli.link import require_one
    from fbljax.cli.report import json_text, show
    from fbljax.cli.simulate.text import results_of, simulation_text
    from fbljax.files.paths import check_writable, ending
    from fbljax.files.plots.layout import PICTURE_ENDINGS

    snr_from_trace = channel.trace is not None and snr_db is None and snr is None
    if not snr_from_trace:
        require_one(snr_db=snr_db, snr=snr)
    if ideal:
        require_one(eps=eps, rate=rate, ideal=ideal)
    require_one(arrival=arrival, every=every)
    load = {"bandwidth": bandwidth, "delay": delay, "arrival": arrival, "packet": packet, "every": every}
    link = {"m": m, "snr_db": snr_db, "snr": snr, "eps": eps, "rate": rate, "codewords": codewords}
    request = parse_request(channel, coding, poisson, theta=theta, **link, **load)
    method, blocks, seed = check_settings(method.strip().lower(), blocks, seed)
    if method == "replay" and channel.trace is None:
        raise ValueError("--method replay takes a trace in its own order: give --trace FILE too")
    if plot is not None:
        ending(plot, PICTURE_ENDINGS)
        check_writable(plot)

    arguments = request.arguments(needs_snr=snr_from_trace)
    with progress("Simulating"):
        run = fbljax.simulate(**arguments, ideal=ideal, method=method, blocks=blocks, seed=seed)
    report = request.report(arguments, results_of(run, seed))
    if plot is not None and run.stable:
        with writing():
            fbljax.plot(run, plot)
    show(json_text(report) if as_json else simulation_text(report, request.units))
    if plot is not None:
        say(f"wrote {plot}" if run.stable else f"did not write {plot}: an unstable queue has no tail to draw")
